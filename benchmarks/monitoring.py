"""How often `ja.epochs` raises a false alarm, misses a movement, or gives no verdict.

    python benchmarks/monitoring.py [--runs 40]

Each run generates 60 epochs, six hours apart, of 24 prisms, eight of them reference prisms. All
that a season in the field brings is in it, and the seed is the number of the run:

- two rounds in both faces, with errors of collimation and index, and 5% of the pointings lost
- a daily swing of 8 ppm in scale and 0.5 in refraction, not quite alike at the stations
- fog that hides the reference prisms in two epochs, a prism lost for five, and an outage of eight
- a station that is bumped by 6 mm and 15 seconds of tilt, and a prism replaced 12 mm beside the old
- eight prisms that slip by 1 to 20 mm in any direction, and one that creeps
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import jadjust as ja
from jadjust.studies.monitoring.generate import Campaign, in_the_field, slope_campaign

EPOCHS, PRISMS, REFERENCES, ALPHA = 60, 24, 8, 0.01
FOG, LOST, OUTAGE, BUMPED, REPLACED = [17, 44], range(10, 15), 36, 25, 40
CENTRE = np.array([5000.0, 2000.0])
SECOND = math.radians(1 / 3600)
ALL = "scale,refraction,tilt"
# The stations, the corrections, and the true errors in stated sigmas.
CASES = {
    "Three stations, corrected": (3, ALL, 1.0),
    "One station, corrected": (1, ALL, 1.0),
    "One station, corrected, sigmas too small by half": (1, ALL, 2.0),
    "Three stations, not corrected": (3, None, 1.0),
    "One station, not corrected": (1, None, 1.0),
}


def season(seed: int, stations: int, noise: float) -> tuple[Campaign, np.ndarray]:
    """The campaign, and the true displacements of the ground."""
    random = np.random.default_rng([seed, 3])
    courses = random.normal(size=(8, 3))
    courses *= (random.uniform(0.001, 0.020, 8) / np.linalg.norm(courses, axis=1))[:, None]
    steps = {f"P{k + 1}": course for k, course in enumerate(courses)}
    velocities = {"P9": (-0.3, 0.1, -0.2)}
    made = slope_campaign(
        EPOCHS, PRISMS, references=REFERENCES, steps=steps, velocities=velocities, hours=6
    )
    names, order = list(made.network.points), np.arange(EPOCHS)
    for k, name in enumerate(names[3 : 3 + REFERENCES]):
        # On a ring, they could not tell refraction from the station's tilt and height.
        made.truth[:, 3 + k, :2] += (made.truth[0, 3 + k, :2] - CENTRE) * (0.3 if k % 2 else -0.6)
        x, y, _ = made.truth[0, 3 + k]
        made.network.points[name] = replace(made.network.points[name], x=x, y=y)
    made.truth[BUMPED:, 0] += (0.004, -0.004, 0.002)
    ground = made.truth - made.truth[:1]
    made.truth[REPLACED:, names.index("P10")] += (0.008, 0.008, -0.004)
    daily = np.sin(math.tau * order / 4 + random.uniform(0, math.tau))[:, None]
    scale, refraction = (
        size * (daily + random.normal(0, 0.2, (EPOCHS, stations))) for size in (8e-6, 0.5)
    )
    tilt = np.zeros((EPOCHS, stations, 2))
    tilt[BUMPED:, 0] = 9 * SECOND, -12 * SECOND
    weather = {"scale": scale, "refraction": refraction, "tilt": tilt}
    made = in_the_field(
        made, stations=stations, rounds=2, noise=noise, missing=0.05, seed=seed, **weather
    )
    readings = made.observed.reshape(EPOCHS, -1, PRISMS, 3)
    readings[FOG, :, :REFERENCES] = np.nan
    readings[LOST, :, -1] = np.nan
    times = made.times + np.timedelta64(48, "h") * (order >= OUTAGE)
    return made._replace(times=times), np.delete(ground, range(stations, 3), axis=1)


def counts(seed: int, stations: int, corrections: str | None, noise: float) -> Counter[str]:
    """Over the prisms on the slope, in every epoch after the first."""
    made, ground = season(seed, stations, noise)
    with warnings.catch_warnings(action="ignore", category=ja.NotConvergedWarning):
        options = {
            "corrections": corrections,
            "resets": {"P10": made.times[REPLACED]},
            "alpha": ALPHA,
        }
        result = ja.epochs(made.network, observed=made.observed, times=made.times, **options)
    prisms = [k for k, name in enumerate(result.points) if name.startswith("P")]
    series = {one["id"]: one["judged"] for one in result.to_dict()["series"]}
    judged = np.array([series[result.points[k]] for k in prisms]).T[1:]
    moved, sizes = result.moved[1:, prisms], np.linalg.norm(ground, axis=2)[1:, prisms]
    detectable = np.array([result.detectable(epoch)[prisms] for epoch in range(1, EPOCHS)])
    large, still = sizes > detectable, sizes == 0
    return Counter(
        {
            "all": judged.size,
            "not judged": int((~judged).sum()),
            "still": int((still & judged).sum()),
            "false": int((still & moved).sum()),
            "large": int(large.sum()),
            "found": int((large & moved).sum()),
            "called stable": int((large & judged & ~moved).sum()),
            "fog judged": int(judged[np.subtract(FOG, 1)].sum()),
            "accelerating": len(result.accelerating),
            "detectable": float(np.nanmedian(detectable[judged])) if judged.any() else 0.0,
        }
    )


def table(runs: int = 40) -> Iterator[str]:
    yield (
        "| Case | False alarms | Not judged | Detectable "
        "| Movements above that | Found | Not judged | Called stable |"
    )
    yield "|---|" + "--:|" * 7
    wrong = Counter[str]()
    for label, case in CASES.items():
        each = [counts(seed, *case) for seed in range(runs)]
        total = Counter({key: sum(one[key] for one in each) for key in each[0]})
        # A run's epochs share its baseline, so the runs are what is independent.
        rate, wrong = total["false"] / max(total["still"], 1), wrong + total
        error = np.std([one["false"] - rate * one["still"] for one in each]) * runs**0.5
        large, found, stable = (total[key] for key in ("large", "found", "called stable"))
        yield (
            f"| {label} | {rate:.1%} ± {error / max(total['still'], 1):.1%} "
            f"| {total['not judged'] / total['all']:.1%} "
            f"| {1000 * total['detectable'] / runs:.1f} mm "
            f"| {large:,} | {found:,} | {large - found - stable:,} | {stable} |"
        )
    yield (
        f"\nPoints judged in fog: {wrong['fog judged']}. Points called accelerating, of which "
        f"there are none: {wrong['accelerating']}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    for line in table(parser.parse_args().runs):
        print(line, flush=True)
