"""The study behind a bare `--robust`: which estimator is safe when nothing is known of the data?

An estimator qualifies if it breaks down under huge blunders hardly more often than the best.
Of those, the one with the highest efficiency in its worst ordinary scenario wins.
"""

import argparse
import warnings
from statistics import fmean

import jadjust as ja

CANDIDATES = [
    "qdf",
    "huber",
    "tukey",
    "l1",
    "snooping",
    "qdf:screen=5",
    "huber:screen=4",
    "huber:screen=5",
    "tukey:screen=5",
]
HUGE = 10_000
HARDLY_MORE = 0.01


def main(trials: int, networks: list[str], candidates: list[str]) -> None:
    warnings.simplefilter("ignore")  # failures count as breakdowns
    rows = []
    for name in networks:
        study = ja.study(
            ja.read(name),
            estimators=candidates,
            outliers=[0, 1, 3],
            magnitudes=[5, HUGE],
            trials=trials,
            seed=1,
        )
        rows += study.rows
    print("| Estimator | Breakdowns % | Efficiency, no outliers | Efficiency, worst | Iterations |")
    print("|---|---|---|---|---|")
    breakdowns, worst = {}, {}
    for name in candidates:
        own = [row for row in rows if row["estimator"] == name]
        breakdowns[name] = fmean(r["breakdown_rate"] for r in own if r["magnitude"] == HUGE)
        worst[name] = min(r["efficiency"] for r in own if r["magnitude"] != HUGE)
        clean = fmean(r["efficiency"] for r in own if not r["outliers"])
        iterations = fmean(r["iterations"] or 0 for r in own)
        print(
            f"| `{name}` | {100 * breakdowns[name]:.1f} | {clean:.3f} | {worst[name]:.3f} "
            f"| {iterations:.0f} |"
        )
    safe = [n for n in candidates if breakdowns[n] <= min(breakdowns.values()) + HARDLY_MORE]
    print(f"\nThe choice: {max(safe, key=worst.__getitem__)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--networks", nargs="+", default=["example:dam", "example:grid"])
    parser.add_argument("--candidates", nargs="+", default=CANDIDATES)
    main(**vars(parser.parse_args()))
