"""Measures one method on one problem: its run from the start, and from scattered starts."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jadjust.engine.fit import Fit
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.stop import Stop
from jadjust.engine.solve import solve, solve_batch
from jadjust.engine.status import Status
from jadjust.errors import InputError
from jadjust.studies.comparison.result import Row

_TIMINGS = 3
_SHORT_STEP = 0.01  # sigmas
# Outside these, the three steps straddle a change from one kind of convergence to another.
_PLAUSIBLE_ORDERS = 0.7, 3.0

Shares = tuple[list[float], list[float]]


class Method(NamedTuple):
    linearizer: Linearizer
    damping: bool = True


class Subject(NamedTuple):
    problem: Problem
    start: Any
    scale: Any  # flat, or None for sigmas
    distances: Sequence[float]
    source: str | None = None
    unit: str | None = None


def observed_order(steps: np.ndarray, floor: float) -> float | None:
    """p in sₖ₊₁ = C·sₖᵖ, from the last three steps above `floor`, if they shrink."""
    # A short step that is longer than the one before shows that noise has taken over.
    noise = steps[1:][(steps[1:] > steps[:-1]) & (steps[1:] < _SHORT_STEP)]
    floor = max(floor, 2 * noise.max(initial=0.0))
    below = np.flatnonzero(~(steps > floor))
    last = steps[: below[0] if below.size else None][-3:]
    # Two steps of nearly one length would give any order at all.
    if len(last) < 3 or not 0.95 * last[0] > last[1] > last[2]:
        return None
    order = math.log(last[2] / last[1]) / math.log(last[1] / last[0])
    return order if _PLAUSIBLE_ORDERS[0] < order < _PLAUSIBLE_ORDERS[1] else None


@dataclass(frozen=True)
class Bench:
    """The minimum, and the same starts for every method."""

    subject: Subject
    stop: Stop
    layout: ParameterLayout
    minimum: np.ndarray
    judged: np.ndarray
    sigma: np.ndarray  # of the judged parameters
    scattered: np.ndarray  # (distances, starts, u)
    starts: int

    @classmethod
    def at(
        cls, subject: Subject, fit: Fit, stop: Stop, distances: np.ndarray, starts: int, seed: int
    ) -> "Bench":
        layout = ParameterLayout.of(subject.start)
        minimum, sigma = layout.flatten(fit.params), np.sqrt(layout.flatten(fit.variances()))
        # As in the stopping rule, the smaller sigma counts; but exact data have no scatter.
        factor = float(fit.chi_square) / int(fit.dof) if fit.dof > 0 else 1.0
        sigma *= math.sqrt(factor) if 1e-12 < factor < 1 else 1.0
        scale = sigma if subject.scale is None else subject.scale
        # A parameter that a constraint or the datum holds has no sigma to be judged by.
        judged = (scale > 0) & (sigma > 1e-15 * abs(minimum)) & (sigma > 1e-12 * sigma.max())
        if not judged.any():
            raise InputError("no parameter is both free and moved; give a scale above 0")
        draws = np.random.default_rng(seed).normal(
            size=(len(distances), max(starts, 1), len(sigma))
        )
        scattered = minimum + distances[:, None, None] * scale * draws
        return cls(subject, stop, layout, minimum, judged, sigma[judged], scattered, starts)

    def untimed(self, method: Method) -> tuple[Fit, Shares]:
        """The runs that compile, and that may go side by side with other methods'."""
        return self._solve(self.subject.start, method), self._shares(method)

    def row(self, name: str, method: Method, fit: Fit, shares: Shares) -> Row:
        seconds = math.inf
        for _ in range(_TIMINGS):
            began = time.perf_counter()
            jax.block_until_ready(self._solve(self.subject.start, method).params)
            seconds = min(seconds, time.perf_counter() - began)
        count = int(fit.iterations)
        record = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], fit.history)
        error, error_sigmas = self._errors(self._path(fit))
        names = ("cost", "step", "secant_step", "evaluations")
        history = {key: _listed(getattr(record, key)) for key in names}
        history.update(error=_listed(error[:-1]), error_sigmas=_listed(error_sigmas[:-1]))
        return Row(
            name,
            method.damping,
            Status(int(fit.status)).label,
            count,
            int(record.evaluations[-1]),
            seconds,
            self._order(fit, method),
            _listed(error)[-1],
            _listed(error_sigmas)[-1],
            *shares,
            history,
        )

    def _solve(self, start: Any, method: Method) -> Fit:
        return solve(self.subject.problem, start, stop=self.stop, history=True, **method._asdict())

    def _path(self, fit: Fit) -> np.ndarray:
        visited = np.asarray(fit.history.params)[: int(fit.iterations)]  # type: ignore[union-attr]
        return np.vstack([visited, self.layout.flatten(fit.params)])

    def _errors(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore", invalid="ignore"):
            miss = abs(params - self.minimum)[..., self.judged]
            return miss.max(-1), (miss / self.sigma).max(-1)

    def _order(self, fit: Fit, method: Method) -> float | None:
        """A good start leaves too few steps to show an order; then one further off serves."""
        rounding = 1e-14 * abs(self.minimum[self.judged]) / self.sigma
        further = iter(self.scattered[:, 0])
        while fit.converged and not method.linearizer.estimates:
            steps = abs(np.diff(self._path(fit)[:, self.judged], axis=0)) / self.sigma
            order = observed_order(steps.max(1), max(1e-6, rounding.max()))
            if order is not None or (start := next(further, None)) is None:
                return order
            fit = self._solve(self.layout.unflatten(start), method)
        return None

    def _shares(self, method: Method) -> Shares:
        if not self.starts:
            return [], []
        # A faster path would reuse one factor, which is another method than the one compared.
        fits = solve_batch(
            self.subject.problem,
            self.layout.unflatten(self.scattered.reshape(-1, self.layout.size)),
            stop=self.stop,
            own_starts=True,
            path="single",
            **method._asdict(),
        )
        converged = np.asarray(fits.converged).reshape(-1, self.starts)
        near = self._errors(self.layout.flatten(fits.params))[1].reshape(converged.shape) <= 1
        return converged.mean(1).tolist(), (converged & near).mean(1).tolist()


def _listed(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
