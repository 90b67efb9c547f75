"""Does `qdf` harm good observations less than `hampel-linear`, as Gargula's paper claims?

The paper shows it on four lengths. This tests it on a whole network, with the paper's scheme and
settings. Both functions see the same draws, so their differences are paired.
"""

import argparse
from typing import Any

import jadjust as ja


def with_interval(record: dict[str, Any], name: str, factor: float, decimals: int) -> str:
    low, high = record[f"{name}_interval"]
    return f"{factor * record[name]:+.{decimals}f} ± {factor * (high - low) / 2:.{decimals}f}"


def main(network: str, trials: int) -> None:
    study = ja.study(
        ja.read(network),
        estimators=["hampel-linear", "qdf"],
        outliers=[0, 1],
        magnitudes=[4, 8, 20],
        trials=trials,
        seed=1,
    )
    print(
        "| Outlier, σ | Weight lost by good observations, %: `hampel-linear` | `qdf` | Difference "
        "| RMSE difference, µm | Reweightings |\n|--:|--:|--:|--:|--:|--:|"
    )
    for linear, qdf, gap in zip(study.rows[::2], study.rows[1::2], study.differences, strict=True):
        cells = [
            f"{gap['magnitude']:g}" if gap["outliers"] else "none",
            *(f"{100 * row['good_weight_loss']:.2f}" for row in (linear, qdf)),
            with_interval(gap, "good_weight_loss", 100, 3),
            with_interval(gap, "rmse", 1e6, 1),
            f"{linear['reweightings']:.0f} and {qdf['reweightings']:.0f}",
        ]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", nargs="?", default="example:dam")
    parser.add_argument("--trials", type=int, default=1000)
    main(**vars(parser.parse_args()))
