"""Compares linearizers and step rules on one problem."""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jadjust.engine.conditions import Conditions
from jadjust.engine.covariance import as_floats
from jadjust.engine.fit import Fit
from jadjust.engine.layout import Layout, as_params
from jadjust.engine.linearizers import Autodiff, Linearizer, NotDifferentiableError, Secant
from jadjust.engine.problem import Problem
from jadjust.engine.solve import solve, solve_batch
from jadjust.engine.status import Status
from jadjust.engine.stop import Stop
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.studies.comparison_result import Comparison, Row

_TIMINGS = 3


class Method(NamedTuple):
    linearizer: Linearizer
    damping: bool = True


def known_methods(beta: float = 0.5) -> dict[str, Method]:
    """The paper's rules run without damping, as published; so does one Autodiff, to be fair."""
    return {
        "autodiff": Method(Autodiff()),
        "secant": Method(Secant()),
        "secant-central": Method(Secant(central=True)),
        "secant-broyden": Method(Secant(broyden=True)),
        "autodiff-undamped": Method(Autodiff(), False),
        "secant-residual": Method(Secant("residual", beta), False),
        "secant-weighted": Method(Secant("residual", beta, weighted=True), False),
        "secant-previous": Method(Secant("previous"), False),
    }


class _Subject(NamedTuple):
    problem: Problem
    start: Any
    scale: Any  # flat, or None for sigmas
    distances: Sequence[float]
    source: str | None = None
    unit: str | None = None


def compare(
    problem: Any,
    start: Any = None,
    *,
    methods: Sequence[str] | Mapping[str, Linearizer] | None = None,
    beta: float = 0.5,
    distances: Sequence[float] | None = None,
    scale: Any = None,
    starts: int = 32,
    seed: int = 0,
    stop: Stop | None = None,
    free: bool = False,
    progress: bool = False,
) -> Comparison:
    """Solve a `Problem` from `start`, or a network, with each method; `print` the result.

    `methods` are names from "autodiff", "secant", "secant-central", "secant-broyden",
    "autodiff-undamped", "secant-residual", "secant-weighted" and "secant-previous" (by default
    all), or a dict of linearizers. `beta` is that of the published step. All use the same `stop`,
    by default the usual one with a cap of 200 iterations.

    Each method then gets one batch with `starts` starts at each of `distances`. A start is the
    minimum plus distance·`scale`·(a standard normal draw) in each parameter. `scale` is a number
    or is shaped like `start`; by default it is each parameter's sigma. In a network only the
    coordinates are moved, and distances are in metres.
    """
    from tqdm import tqdm

    chosen = _chosen(methods, beta)
    for name, value in (("starts", starts), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number from 0 up, not {value!r}")
    subject = _subject(problem, start, scale, free)
    spread = as_floats(subject.distances if distances is None else distances, "distances")
    if spread.ndim != 1 or not spread.size or not np.all((spread > 0) & np.isfinite(spread)):
        raise InputError(f"distances must be a list of positive numbers, not {distances!r}")
    spread, stop = np.sort(spread), Stop(max_iterations=200) if stop is None else stop

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # each status is in the result
        reference, minimum = _minimum(subject, stop)
        bench = _Bench.at(subject, minimum, stop, spread, starts, seed)
        notes = []
        if reference != "autodiff":
            chosen = {name: m for name, m in chosen.items() if m.linearizer != Autodiff()}
            notes.append("Autodiff is left out, because JAX cannot differentiate this model.")
        if not chosen:
            raise InputError("JAX cannot differentiate this model; choose secant methods")
        items = tqdm(chosen.items(), unit=" methods", leave=False, disable=not progress or None)
        rows = [bench.row(name, method) for name, method in items]
    return Comparison(
        rows,
        subject.source,
        int(np.isfinite(minimum.residuals).sum()),
        bench.layout.size,
        float(minimum.chi_square),
        reference,
        subject.unit,
        spread.tolist() if starts else [],
        "sigma" if subject.scale is None else subject.unit or "scale",
        int(starts),
        int(seed),
        notes,
    )


def observed_order(steps: np.ndarray, floor: float) -> float | None:
    """p in sₖ₊₁ = C·sₖᵖ, from the last three steps above `floor`, if they shrink."""
    below = np.flatnonzero(~(steps > floor))
    last = steps[: below[0] if below.size else None][-3:]
    # Two steps of nearly one length would give any order at all.
    if len(last) < 3 or not 0.95 * last[0] > last[1] > last[2]:
        return None
    return math.log(last[2] / last[1]) / math.log(last[1] / last[0])


@dataclass(frozen=True)
class _Bench:
    """The minimum, and the same starts for every method."""

    subject: _Subject
    stop: Stop
    layout: Layout
    minimum: np.ndarray
    judged: np.ndarray
    sigma: np.ndarray  # of the judged parameters
    scattered: np.ndarray  # (distances, starts, u)
    starts: int

    @classmethod
    def at(
        cls, subject: _Subject, fit: Fit, stop: Stop, distances: np.ndarray, starts: int, seed: int
    ) -> "_Bench":
        layout = Layout.of(subject.start)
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

    def row(self, name: str, method: Method) -> Row:
        fit, seconds = self._solve(self.subject.start, method), math.inf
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
            *self._shares(method),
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
        while fit.converged:
            steps = abs(np.diff(self._path(fit)[:, self.judged], axis=0)) / self.sigma
            order = observed_order(steps.max(1), max(1e-6, rounding.max()))
            if order is not None or (start := next(further, None)) is None:
                return order
            fit = self._solve(self.layout.unflatten(start), method)
        return None

    def _shares(self, method: Method) -> tuple[list[float], list[float]]:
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


def _chosen(methods: Any, beta: float) -> dict[str, Method]:
    known = known_methods(beta)
    if methods is None:
        return known
    if not methods:
        raise InputError(f"name at least one method of {', '.join(known)}")
    if isinstance(methods, Mapping):
        return {str(name): Method(linearizer) for name, linearizer in methods.items()}
    methods = [methods] if isinstance(methods, str) else methods
    for name in methods:
        if name not in known:
            raise InputError(f"there is no method {name!r}; choose from {', '.join(known)}")
    return {name: known[name] for name in methods}


def _subject(problem: Any, start: Any, scale: Any, free: bool) -> _Subject:
    if not isinstance(problem, Problem):
        return _network_subject(problem, start, scale, free)
    if isinstance(problem, Conditions) and start is None:
        raise InputError("a comparison measures parameters, but no start is given for any")
    start = as_params(start)
    layout, distances = Layout.of(start), [1e1, 1e2, 1e3, 1e4, 1e5, 1e6]
    if scale is None:
        return _Subject(problem, start, None, distances)
    scale = as_params(scale)
    flat = Layout.of(scale).flatten(scale)
    if flat.size not in (1, layout.size) or not np.all((flat >= 0) & np.isfinite(flat)):
        raise InputError("scale must be one number from 0 up, or one for each parameter")
    return _Subject(problem, start, flat + np.zeros(layout.size), [0.01, 0.1, 0.3, 1, 3, 10])


def _network_subject(network: Any, start: Any, scale: Any, free: bool) -> _Subject:
    from jadjust.network.model import Network
    from jadjust.network.preparation import prepare

    if not isinstance(network, Network):
        raise InputError(
            f"compare takes a ja.Problem or a ja.Network, not {type(network).__name__}"
        )
    if start is not None or scale is not None:
        raise InputError("a network has its own start and scale; or pass network.problem()")
    layout = prepare(network, free=free)
    layout.warn_of_exclusions()
    points = layout.slot_values(layout.start)[: layout.table.coordinates].reshape(-1, 3)
    extent = max([1.0, *(np.ptp(x[np.isfinite(x)]) for x in points.T if np.isfinite(x).any())])
    distances = [float(f"{share * extent:.0e}") for share in (0.001, 0.01, 0.03, 0.1, 0.3, 1)]
    moved = (np.arange(len(layout.start)) < len(layout.coordinates)).astype(float)
    return _Subject(layout.problem, layout.start, moved, distances, network.source or None, "m")


def _minimum(subject: _Subject, stop: Stop) -> tuple[str, Fit]:
    """Iterated until rounding ends it, with the sharpest derivatives that the model allows."""
    if not isinstance(stop, Stop):
        raise InputError(f"stop must be a Stop, such as ja.Stop(tolerance=1e-6), not {stop!r}")

    def run(linearizer: Linearizer) -> Fit:
        # With the history and the cap of the compared runs, no other program is compiled.
        for cap in (stop.max_iterations, max(stop.max_iterations, 1000)):
            tight = Stop(tolerance=0.0, max_iterations=cap)
            fit = solve(*subject[:2], linearizer=linearizer, stop=tight, history=True)
            if fit.status != Status.MAX_ITERATIONS:
                break
        return fit

    try:
        name, fit = "autodiff", run(Autodiff())
    except NotDifferentiableError:
        name, fit = "secant-central", run(Secant(central=True))
    if not fit.converged:
        where = f"{subject.source}: " if subject.source else ""
        message = Status(int(fit.status)).message
        raise NotSolvedError(f"{where}there is no minimum to compare with: {message}")
    return name, fit


def _listed(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
