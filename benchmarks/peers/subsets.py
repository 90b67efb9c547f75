"""LTS and MM for members that share a linear model: in NumPy, and in R's robustbase.

NumPy follows FAST-LTS and Fast-S: it improves 512 subsets twice, and the best ten to the end.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

SUBSETS, BEST = 512, 10
S_CONSTANT, M_CONSTANT = 1.547645, 4.685
_MOST_STEPS, _LAST_STEP = 500, 1e-7
_TINY = 1e-12  # keeps a subset that has lost a point from stopping the others
# From residuals on the last axis: an objective, and the next weights.
Judge = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_SCRIPT = """
suppressMessages(library(robustbase))
given <- commandArgs(TRUE)
design <- as.matrix(read.table("design")); members <- as.matrix(read.table("observed"))
set.seed(1)
one <- if (given[1] == "lts") {
  has_constant <- all(design[, 1] == 1)
  x <- if (has_constant) design[, -1] else design
  function(y) ltsReg(x, y, intercept = has_constant, mcd = FALSE)$raw.coefficients
} else {
  control <- lmrob.control(cov = "none", k.max = 2000, max.it = 2000, compute.outlier.stats = NULL)
  function(y) lmrob.fit(design, y, control)$coefficients
}
seconds <- system.time(found <- apply(members, 1, one))[["elapsed"]]
write.table(t(found), "found", row.names = FALSE, col.names = FALSE)
cat(seconds)
"""


class Subsets:
    """`design` is whitened, and so are the observations."""

    def __init__(self, design: np.ndarray) -> None:
        self.design, (count, size) = design, design.shape
        self.kept, self.dof = (count + size + 1) // 2, count - size
        self.outer = np.einsum("ni,nj->nij", design, design).reshape(count, -1)
        self.ridge = _TINY * np.diag((design**2).sum(0))
        random = np.random.default_rng(0)
        self.rows = np.array([self._regular(random.permutation(count)) for _ in range(SUBSETS)])
        self.inverses = np.linalg.inv(design[self.rows])

    def _regular(self, order: np.ndarray) -> list[int]:
        rest, rows = (self.design / np.linalg.norm(self.design, axis=0))[order], []
        for _ in range(rest.shape[1]):
            left = (rest**2).sum(1)
            rows.append(row := int(np.argmax(left > 1e-8 * left.max())))
            rest = rest - np.outer(rest @ rest[row], rest[row] / left[row])
        return order[rows].tolist()

    def _adjusted(self, weights: np.ndarray, observed: np.ndarray) -> np.ndarray:
        normal = (weights @ self.outer).reshape(-1, *self.ridge.shape) + self.ridge
        return np.linalg.solve(normal, (weights * observed @ self.design)[..., None])[..., 0]

    def _improved(self, x: np.ndarray, y: np.ndarray, judge: Judge, steps: int) -> np.ndarray:
        """The rows of `x` after so many reweightings or at their end, the best first."""
        for _ in range(steps):
            before, x = x, self._adjusted(judge(x @ self.design.T - y)[1], y)
            if steps > 2 and abs((x - before) @ self.design.T).max() < _LAST_STEP:
                break
        return x[np.argsort(judge(x @ self.design.T - y)[0])]

    def _searched(self, y: np.ndarray, rough: Judge, exact: Judge) -> np.ndarray:
        starts = np.einsum("sij,sj->si", self.inverses, y[self.rows])
        return self._improved(self._improved(starts, y, rough, 2)[:BEST], y, exact, _MOST_STEPS)[0]

    def trimmed(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares = residuals**2
        least = np.partition(squares, self.kept - 1, axis=1)[:, : self.kept]
        return least.sum(1), 1.0 * (squares <= least[:, -1:])

    def scaled(self, residuals: np.ndarray, steps: int = 6) -> tuple[np.ndarray, np.ndarray]:
        """The scale after so many of Newton's steps from the median, and its weights."""
        squares = (residuals / S_CONSTANT) ** 2
        variance = np.partition(squares, self.kept - 1, axis=1)[:, self.kept - 1, None] * 5
        for _ in range(steps):
            rest = np.maximum(1 - squares / variance, 0)
            weights = rest * rest
            cubes = np.einsum("ij,ij->i", weights, rest)
            excess = len(self.design) - self.dof / 2 - cubes
            variance *= np.exp(np.clip(excess / (3 * (weights.sum(1) - cubes)), -1, 1))[:, None]
        return np.sqrt(variance[:, 0]), weights

    def lts(self, observed: np.ndarray) -> np.ndarray:
        return np.array([self._searched(y, self.trimmed, self.trimmed) for y in observed])

    def mm(self, observed: np.ndarray) -> np.ndarray:
        def one(y: np.ndarray) -> np.ndarray:
            start = self._searched(y, lambda residuals: self.scaled(residuals, 2), self.scaled)[
                None
            ]
            limit = M_CONSTANT * self.scaled(start @ self.design.T - y)[0]

            def tukey(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return np.zeros(1), np.maximum(1 - (residuals / limit) ** 2, 0) ** 2

            return self._improved(start, y, tukey, _MOST_STEPS)[0]

        return np.array([one(y) for y in observed])


def robustbase(
    name: str, design: np.ndarray, observed: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """The seconds of `ltsReg` or `lmrob.fit`, and the estimates. None without R, or if it fails."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "design"), design)
        np.savetxt(Path(folder, "observed"), observed)
        Path(folder, "run.R").write_text(_SCRIPT)
        done = subprocess.run(
            ["Rscript", "run.R", name], cwd=folder, capture_output=True, text=True
        )
        return None if done.returncode else (float(done.stdout), np.loadtxt(Path(folder, "found")))
