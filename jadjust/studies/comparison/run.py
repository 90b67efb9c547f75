"""Compares linearizers and step rules on one problem."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.dispatch import cores, in_threads
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.covariance import as_floats
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, NotDifferentiableError, Secant
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.problem.stop import Stop
from jadjust.engine.solve import solve
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.network.network import Network
from jadjust.network.problem.preparation import prepare
from jadjust.studies.arguments import whole
from jadjust.studies.comparison.bench import Bench, Method, Subject
from jadjust.studies.comparison.result import Comparison


def _known_methods(beta: float = 0.5) -> dict[str, Method]:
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
    starts, seed = whole("starts", starts, 0), whole("seed", seed, 0)
    subject = _subject(problem, start, scale, free)
    spread = as_floats(subject.distances if distances is None else distances, "distances")
    if spread.ndim != 1 or not spread.size or not np.all((spread > 0) & np.isfinite(spread)):
        raise InputError(f"distances must be a list of positive numbers, not {distances!r}")
    spread, stop = np.sort(spread), Stop(max_iterations=200) if stop is None else stop

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # each status is in the result
        reference, minimum = _minimum(subject, stop)
        bench = Bench.at(subject, minimum, stop, spread, starts, seed)
        notes = []
        if reference != "autodiff":
            chosen = {name: m for name, m in chosen.items() if m.linearizer != Autodiff()}
            notes.append("Autodiff is left out, because JAX cannot differentiate this model.")
        if not chosen:
            raise InputError("JAX cannot differentiate this model; choose secant methods")
        done = in_threads(bench.untimed, chosen.values(), cores())
        bar: Any = {"total": len(chosen), "unit": " methods", "disable": not progress or None}
        runs = list(tqdm(done, leave=False, **bar))
        rows = [bench.row(*named, *run) for named, run in zip(chosen.items(), runs, strict=True)]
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
        starts,
        seed,
        notes,
    )


def _chosen(methods: Any, beta: float) -> dict[str, Method]:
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


def _subject(problem: Any, start: Any, scale: Any, free: bool) -> Subject:
    if not isinstance(problem, Problem):
        return _network_subject(problem, start, scale, free)
    if isinstance(problem, Conditions) and start is None:
        raise InputError("a comparison measures parameters, but no start is given for any")
    start = as_params(start)
    layout, distances = ParameterLayout.of(start), [1e1, 1e2, 1e3, 1e4, 1e5, 1e6]
    if scale is None:
        return Subject(problem, start, None, distances)
    scale = as_params(scale)
    flat = ParameterLayout.of(scale).flatten(scale)
    if flat.size not in (1, layout.size) or not np.all((flat >= 0) & np.isfinite(flat)):
        raise InputError("scale must be one number from 0 up, or one for each parameter")
    return Subject(problem, start, flat + np.zeros(layout.size), [0.01, 0.1, 0.3, 1, 3, 10])


def _network_subject(network: Any, start: Any, scale: Any, free: bool) -> Subject:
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
    return Subject(layout.problem, layout.start, moved, distances, network.source or None, "m")


def _minimum(subject: Subject, stop: Stop) -> tuple[str, Fit]:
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
