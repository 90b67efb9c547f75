"""Builds and calls ceres_peer.cc. Needs g++ and Debian's libceres-dev."""

import ctypes
import hashlib
import shutil
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from peers.case import KINDS, Case

SOURCE = Path(__file__).with_name("ceres_peer.cc")
SOLVERS = ("dense Cholesky", "dense Schur", "SuiteSparse", "Eigen sparse")


@cache
def library() -> Any:
    """The compiled peer, or None where Ceres is not installed."""
    if not shutil.which("g++") or not Path("/usr/include/ceres/ceres.h").exists():
        return None
    digest = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]
    target = SOURCE.parents[2] / "build" / f"ceres_peer-{digest}.so"
    if not target.exists():
        target.parent.mkdir(exist_ok=True)
        # Debian's Ceres is built without AVX, and Eigen's alignment must match it.
        flags = ["-std=c++17", "-O3", "-DNDEBUG", "-shared", "-fPIC", "-I/usr/include/eigen3"]
        subprocess.run(["g++", *flags, SOURCE, "-o", target, "-lceres", "-lglog"], check=True)
    peer = ctypes.CDLL(str(target))
    peer.build.restype = ctypes.c_void_p
    return peer


def solvers(case: Case) -> dict[str, Callable[..., np.ndarray]]:
    """One function of (observed, sigma) for each of Ceres's linear solvers."""
    if library() is None:
        return {}
    count = len(case.problem.observed)
    table, numbers = np.full((count, 4), -1, np.int32), np.zeros((count, 2))
    for kind, rows, indices, constants in case.groups:
        blocks = {"distance": [0, 2], "direction": [0, 2, 4]}.get(kind, [0, 3])
        table[rows, 0], table[rows, 1 : 1 + len(blocks)] = KINDS.index(kind), indices[:, blocks]
        for column, constant in enumerate(constants):
            numbers[rows, column] = constant
    axes = 3 if table[:, 0].max() > 1 else 2
    values = np.concatenate([case.start, case.known])
    handle = library().build(
        axes, len(case.start), len(values), values.ctypes, count, table.ctypes, numbers.ctypes
    )

    def solve(solver: int, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        sigma = np.broadcast_to(sigma, observed.shape).copy()
        results = np.empty((len(observed), len(case.start)))
        arrays = (observed.ctypes, sigma.ctypes, results.ctypes)
        if library().solve(ctypes.c_void_p(handle), solver, len(observed), *arrays):
            raise RuntimeError(f"Ceres did not converge on {case.name}")
        return results

    return {name: partial(solve, number) for number, name in enumerate(SOLVERS)}
