"""Many epochs of a monitoring network: `ja.epochs` against a SciPy sparse loop.

    python benchmarks/epochs.py [--epochs 10000] [--loop 1000]

Three stations measure a direction, a zenith angle and a distance to each of 100 prisms, eight of
them fixed, and 2% of the sights are missing. Both sides give every point's coordinates and sigmas
in every epoch, and must agree. `ja.epochs` also tests every displacement.

Each case is a fresh process with no compile cache. The SciPy loop takes the same time for every
epoch, so it runs on the first `--loop` of them. Needs Linux or macOS.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from jadjust.studies.monitoring.generate import Campaign, slope_campaign

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

CASES = {
    "scipy": "SciPy sparse loop",
    "held": "`ja.epochs`, fixed points held",
    "released": "`ja.epochs`, fixed points released and tested",
}
STATIONS = 3
# In sigmas, as in ja.epochs.
TOLERANCE = 1e-5


class SparseLoop:
    """Gauss-Newton with analytic derivatives. All that the epochs share is prepared once.

    The prisms come first among the unknowns, so that the factor fills in no further. An epoch is
    factored once for its iterations, and once more at the solution for its sigmas.
    """

    def __init__(self, campaign: Campaign) -> None:
        from scipy.sparse import csr_array

        points = list(campaign.network.points.values())
        self.nominal = np.array([(point.x, point.y, point.z) for point in points])
        self.weights = np.array([1 / one.sigma for one in campaign.network.observations])
        self.free = np.array([k for k, point in enumerate(points) if not point.fixed])[::-1]
        self.size = 3 * len(self.free) + STATIONS
        columns = np.full((len(points), 3), -1)
        columns[self.free] = np.arange(3 * len(self.free)).reshape(-1, 3)
        prisms = len(points) - STATIONS
        self.station, prism = np.divmod(np.arange(STATIONS * prisms), prisms)
        self.target = prism + STATIONS
        orientation = self.size - STATIONS + self.station
        touched = np.column_stack([columns[self.target], columns[self.station], orientation])
        touched = np.repeat(touched, 3, axis=0)
        used = touched >= 0
        used[0::3, [2, 5]] = used[1::3, 6] = used[2::3, 6] = False
        rows = np.nonzero(used)[0]
        order = (np.flatnonzero(used) + 1.0, (rows, touched[used]))
        self.design = csr_array(order, shape=(len(touched), self.size))
        self.entries = self.design.data.astype(int) - 1

    def linearize(
        self, points: np.ndarray, zeros: np.ndarray, observed: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Fill in the weighted design matrix, and return the weighted misclosures."""
        line = points[self.target] - points[self.station]
        dx, dy, dz = line.T
        level2 = dx * dx + dy * dy
        level, slope2 = np.sqrt(level2), level2 + dz * dz
        slope, tilt = np.sqrt(slope2), dz / (level * slope2)
        misfit = np.column_stack(
            [np.arctan2(dy, dx) - zeros[self.station], np.arctan2(level, dz), slope]
        )
        misfit -= observed
        misfit[:, 0] = (misfit[:, 0] + math.pi) % math.tau - math.pi
        blocks = np.empty((len(line), 3, 7))
        blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 0, 2] = -dy / level2, dx / level2, 0.0
        blocks[:, 1, 0], blocks[:, 1, 1], blocks[:, 1, 2] = dx * tilt, dy * tilt, -level / slope2
        blocks[:, 2, :3] = line / slope[:, None]
        blocks[..., 3:6], blocks[..., 6] = -blocks[..., :3], -1.0
        self.design.data = (blocks.reshape(-1, 7) * weights[:, None]).ravel()[self.entries]
        return misfit.ravel() * weights

    def factor(self) -> tuple["SuperLU", np.ndarray]:
        """SuperLU's factor, and which unknowns no sight reaches."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        normal = self.design.T @ self.design
        unseen = normal.diagonal() == 0
        if unseen.any():
            normal = normal + diags_array(1.0 * unseen)
        options = {"SymmetricMode": True}
        return splu(normal.tocsc(), "NATURAL", diag_pivot_thresh=0.0, options=options), unseen

    def adjust(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One epoch's coordinates, and their sigmas a posteriori."""
        from scipy.linalg.lapack import dtrtri

        present = ~np.isnan(row)
        observed, weights = np.where(present, row, 0.0).reshape(-1, 3), self.weights * present
        points = self.nominal.copy()
        first = present[::3].reshape(STATIONS, -1).argmax(1) + np.searchsorted(
            self.station, range(STATIONS)
        )
        dx, dy, _ = (points[self.target[first]] - points[:STATIONS]).T
        zeros, factor = np.arctan2(dy, dx) - observed[first, 0], None
        for _ in range(20):
            misfit = self.linearize(points, zeros, observed, weights)
            factor = factor or self.factor()[0]
            gradient = self.design.T @ misfit
            step = factor.solve(gradient)
            points[self.free] -= step[:-STATIONS].reshape(-1, 3)
            zeros -= step[-STATIONS:]
            if step @ gradient < TOLERANCE**2:
                break
        factor, unseen = self.factor()
        # With N = LDLᵀ, inverting L densely is quicker than solving for the identity matrix.
        inverse = dtrtri(factor.L.toarray(order="F"), lower=1, unitdiag=1, overwrite_c=1)[0]
        variances = ((1 / factor.U.diagonal()) @ inverse**2)[factor.perm_c]
        variances *= misfit @ misfit / (present.sum() - (~unseen).sum())
        sigmas = np.full(points.shape, np.nan)
        sigmas[self.free] = np.sqrt(np.where(unseen, np.nan, variances))[:-STATIONS].reshape(-1, 3)
        return np.where(np.isnan(sigmas), np.nan, points), sigmas


def measure(case: str, epochs: int, loop: int, answers: str) -> dict[str, float]:
    """Seconds for a first and a second run over all epochs, and the peak memory."""
    campaign = slope_campaign(epochs, hours=1.0)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        if case == "scipy":
            solver = SparseLoop(campaign)
            found = np.array([solver.adjust(row) for row in campaign.observed[:loop]]).swapaxes(
                0, 1
            )
            seconds.append((time.perf_counter() - began) * epochs / loop)
            continue
        import jadjust as ja

        options = {"observed": campaign.observed, "times": campaign.times}
        result = ja.epochs(campaign.network, **options, hold_fixed=case == "held")
        found = np.array([result.coordinates[:loop], result.sigmas[:loop]])
        if not result.converged.all() or result.moved.shape != (epochs, len(result.points)):
            raise SystemExit("not every epoch was adjusted")
        seconds.append(time.perf_counter() - began)
        del result
    np.save(answers, found)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "first": seconds[0],
        "again": seconds[1],
        "peak": peak * (1 if sys.platform == "darwin" else 1024),
    }


def table(epochs: int = 10_000, loop: int = 1_000) -> str:
    """The Markdown table. It raises if the answers differ."""
    loop, results = min(loop, epochs), {}
    with TemporaryDirectory() as folder:
        for case in CASES:
            command = [sys.executable, __file__, f"--epochs={epochs}", f"--loop={loop}"]
            command += ["--case", case, str(Path(folder, case))]
            fresh = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
            results[case] = json.loads(subprocess.check_output(command, env=fresh))
        theirs, ours = (np.load(Path(folder, f"{case}.npy")) for case in ("scipy", "held"))
    np.testing.assert_allclose(ours[0], theirs[0], rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-5)
    loop_seconds = min(results["scipy"]["first"], results["scipy"]["again"])

    def lines() -> Iterator[str]:
        yield f"| {epochs:,} epochs | Seconds | Speed-up | First run, compiling | Peak memory |"
        yield "|---|---:|---:|---:|---:|"
        for case, label in CASES.items():
            first, again, peak = results[case].values()
            again = loop_seconds if case == "scipy" else again
            yield (
                f"| {label} | {again:.2f} | {loop_seconds / again:.1f} | {first:.1f} s "
                f"| {peak / 1e9:.2f} GB |"
            )
        yield (
            f"\nThe loop was timed on {loop:,} epochs. On those, its coordinates agree with "
            f"the held ones to {np.nanmax(abs(ours[0] - theirs[0])):.0e} m, and its sigmas to "
            f"{np.nanmax(abs(ours[1] / theirs[1] - 1)):.0e} of their size."
        )

    return "\n".join(lines())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=10_000)
    parser.add_argument("--loop", type=int, default=1_000)
    parser.add_argument("--case", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.case:
        print(json.dumps(measure(given.case[0], given.epochs, given.loop, given.case[1])))
    else:
        print(table(given.epochs, given.loop))
