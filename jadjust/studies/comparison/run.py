"""Compares linearizers and step rules on one problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jadjust.arrays import PyTree
from jadjust.devices import cores
from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.compiling import Effort
from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.problem.covariance import as_floats
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, NotDifferentiableError, Secant
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.problem.stop import Stop
from jadjust.engine.solve import solve
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotSolvedError, quietly
from jadjust.network.network import Network
from jadjust.studies.arguments import PosedProblem, pose, whole
from jadjust.studies.comparison.result import Comparison
from jadjust.studies.comparison.runner import Method, MethodRunner
from jadjust.studies.progress import reporter

_Methods = Sequence[str] | Mapping[str, Linearizer]
_ITERATIONS = 200  # below the usual cap, since a batch waits for the starts that never converge
_ITERATIONS_FOR_MINIMUM = 1000
# Up to so many observations in all starts, compiling takes longer than solving.
_SHORT_COMPARISON = 30_000


def _known_methods(beta: float) -> dict[str, Method]:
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


def compare(
    problem: Problem | Network,
    start: PyTree = None,
    *,
    methods: _Methods | None = None,
    beta: float = 0.5,
    distances: ArrayLike | None = None,
    scale: PyTree = None,
    starts: int = 32,
    seed: int = 0,
    stop: Stop | None = None,
    free: bool = False,
    progress: bool = False,
) -> Comparison:
    """Solve a `Problem` from `start`, or a network, with each method; `print` the result.

    Each method also gets one batch with `starts` starts at each of `distances`. A start is the
    minimum plus distance·`scale`·(a standard normal draw) in each parameter. In a network only
    the coordinates are moved, and distances are in metres.

    Args:
        problem: A `Problem`, or a network.
        start: The start of a `Problem`.
        methods: Names from "autodiff", "secant", "secant-central", "secant-broyden",
            "autodiff-undamped", "secant-residual", "secant-weighted" and "secant-previous" (by
            default all), or a dict that names linearizers.
        beta: The published step's share of the residuals' norm.
        distances: Of the scattered starts. By default six, from near to far.
        scale: A number, or shaped like `start`. By default each parameter's sigma.
        starts: Their number at each distance; 0 for none.
        seed: Of their scatter.
        stop: The rule for all methods. By default the usual one, with a cap of 200 iterations.
        free: Whether a network that lacks a datum gets the minimum-norm one.
        progress: Whether to show a bar.

    Returns:
        A `Comparison`, with a row for each method. One that fails has its status there.

    Raises:
        NotSolvedError: If no minimum is found to compare with.

    Example:
        >>> import jadjust as ja
        >>> import numpy as np
        >>> square = ja.Problem(lambda p: p[0] ** 2 * np.ones(3), [3.9, 4.0, 4.1], sigma=0.1)
        >>> result = ja.compare(square, [5.0], methods=["autodiff", "secant"], starts=0)
        >>> [(row.method, row.status) for row in result.rows]
        [('autodiff', 'converged'), ('secant', 'converged')]
        >>> round(result["autodiff"].order)
        2

    Reference: Tao and Guo, A new solution model of the nonlinear dynamic least square adjustment.
    """
    chosen = _chosen(methods, beta)
    starts, seed = whole("starts", starts, 0), whole("seed", seed, 0)
    posed = _posed(problem, start, scale, free)
    flat_scale, usual_distances = _scatter(posed, scale)
    spread = as_floats(usual_distances if distances is None else distances, "distances")
    if spread.ndim != 1 or not spread.size or not np.all((spread > 0) & np.isfinite(spread)):
        raise InputError(f"distances must be a list of positive numbers, not {distances!r}")
    spread, stop = np.sort(spread), Stop(max_iterations=_ITERATIONS) if stop is None else stop

    work = starts * len(spread) * posed.problem.observed.size
    is_short = work <= _SHORT_COMPARISON
    outlook = Outlook(effort=Effort.LOW if is_short else Effort.FULL)
    with quietly(), expecting(outlook):
        reference, minimum = _minimum(posed, stop)
        runner = MethodRunner(posed, minimum, stop, flat_scale, spread, starts, seed, is_short)
        notes = []
        if reference != "autodiff":
            chosen = {name: m for name, m in chosen.items() if m.linearizer != Autodiff()}
            notes.append("Autodiff is left out, because JAX cannot differentiate this model.")
        if not chosen:
            raise InputError("JAX cannot differentiate this model; choose secant methods")
        runs = []
        with reporter(progress, len(chosen), " methods") as report:
            for run in in_threads(runner.untimed, chosen.values(), cores()):
                runs.append(run)
                report(len(runs))
        rows = [runner.row(*named, *run) for named, run in zip(chosen.items(), runs, strict=True)]
    return Comparison(
        rows=rows,
        source=posed.source,
        observations=int(np.isfinite(minimum.residuals).sum()),
        parameters=runner.layout.size,
        chi_square=float(minimum.chi_square),
        reference=reference,
        unit=posed.unit,
        distances=spread.tolist() if starts else [],
        distance_unit="sigma" if flat_scale is None else posed.unit or "scale",
        starts=starts,
        seed=seed,
        notes=notes,
    )


def _chosen(methods: _Methods | None, beta: float) -> dict[str, Method]:
    known = _known_methods(beta)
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


def _posed(given: object, start: PyTree, scale: PyTree, free: bool) -> PosedProblem:
    is_network = isinstance(given, Network)
    if is_network and scale is not None:
        raise InputError("a network has its own start and scale; or pass network.problem()")
    posed = pose("compare", given, start, free and is_network)
    if posed.start is None:
        raise InputError("a comparison measures parameters, but no start is given for any")
    return posed._replace(start=as_params(posed.start))


def _scatter(posed: PosedProblem, scale: PyTree) -> tuple[np.ndarray | None, list[float]]:
    """Each parameter's unit of distance, or None for its sigma, and the usual distances."""
    size = ParameterLayout.of(posed.start).size
    if (prepared := posed.prepared) is not None:
        points = prepared.slot_values(prepared.start)[: prepared.table.coordinates].reshape(-1, 3)
        extent = max([1.0, *(np.ptp(x[np.isfinite(x)]) for x in points.T if np.isfinite(x).any())])
        distances = [float(f"{share * extent:.0e}") for share in (0.001, 0.01, 0.03, 0.1, 0.3, 1)]
        return (np.arange(size) < len(prepared.coordinates)).astype(float), distances
    if scale is None:
        return None, [1e1, 1e2, 1e3, 1e4, 1e5, 1e6]
    scale = as_params(scale)
    flat = np.asarray(ParameterLayout.of(scale).flatten(scale))
    if flat.size not in (1, size) or not np.all((flat >= 0) & np.isfinite(flat)):
        raise InputError("scale must be one number from 0 up, or one for each parameter")
    return flat + np.zeros(size), [0.01, 0.1, 0.3, 1, 3, 10]


def _minimum(posed: PosedProblem, stop: Stop) -> tuple[str, Fit]:
    """Iterated until rounding ends it, with the sharpest derivatives that the model allows."""
    if not isinstance(stop, Stop):
        raise InputError(f"stop must be a Stop, such as ja.Stop(tolerance=1e-6), not {stop!r}")

    def run(linearizer: Linearizer) -> Fit:
        # With the history and the cap of the compared runs, no other program is compiled.
        for cap in (stop.max_iterations, max(stop.max_iterations, _ITERATIONS_FOR_MINIMUM)):
            tight = Stop(tolerance=0.0, max_iterations=cap)
            fit = solve(posed.problem, posed.start, linearizer=linearizer, stop=tight, history=True)
            if fit.status != Status.MAX_ITERATIONS:
                break
        return fit

    try:
        name, fit = "autodiff", run(Autodiff())
    except NotDifferentiableError:
        name, fit = "secant-central", run(Secant(central=True))
    if not fit.converged:
        where = f"{posed.source}: " if posed.source else ""
        message = Status(int(fit.status)).message
        raise NotSolvedError(f"{where}there is no minimum to compare with: {message}")
    return name, fit
