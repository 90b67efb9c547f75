"""`study_many`: the same study on each of several networks."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from jadjust.arrays import PyTree
from jadjust.engine.jaxtools.stages import enough_memory
from jadjust.engine.problem.definition import Problem
from jadjust.errors import InputError, NotSolvedError
from jadjust.network.network import Network
from jadjust.studies.montecarlo import cluster
from jadjust.studies.montecarlo.run import carried_out, set_up, study
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.streaming import Running
from jadjust.studies.pooled.result import PooledStudy
from jadjust.studies.progress import reporter

_Subject = Network | tuple[Problem, PyTree]


def study_many(
    networks: Iterable[_Subject] | Mapping[str, _Subject], **settings: object
) -> PooledStudy:
    """Run one study on several networks, to learn which estimator wins on networks of their kind.

    Each network gets the figures that `study` gives it alone, with the same seed.

    Args:
        networks: Networks, or pairs of a `Problem` and its start; or a dict that names them.
        **settings: Those of `study`. A share of `outliers` is taken of each network. Each has a
            checkpoint and a per-trial file of its own, with its number at the end of the name.

    Returns:
        A `PooledStudy`, with the `studies` of the networks and the means of their figures.

    Raises:
        InputError: If a setting is wrong, or a network cannot be studied. All are set up before
            the first trial is run.
        NotSolvedError: If least squares finds no solution of a network.

    Example:
        >>> import jadjust as ja, numpy as np
        >>> def mean_of(count):
        ...     return ja.Problem(lambda x: x.repeat(count), np.zeros(count)), np.zeros(1)
        >>> plan = {"estimators": "ls,snooping", "outliers": 1, "magnitudes": 8}
        >>> (pair,) = ja.study_many([mean_of(5), mean_of(9)], **plan).differences
        >>> pair["estimator"], pair["wins"]
        ('snooping', 2)
    """
    given = dict(study.__kwdefaults__ or {})
    if unknown := [name for name in settings if name not in given]:
        raise InputError(f"a study has no setting {unknown[0]!r}; it has {', '.join(given)}")
    given |= settings
    checked = StudySettings.of(**given)
    if checked.positions not in ("random", "least-redundant"):
        raise InputError("rows differ between networks; give positions random or least-redundant")
    running = Running.of(given["chunk"], given["checkpoint"], given["per_trial"])
    named, studies = _named(networks), {}
    with cluster.connected(given["client"]) as client, enough_memory():
        ready = {}
        for name, one in named.items():
            subject, start = one if isinstance(one, tuple) and len(one) == 2 else (one, None)
            with _naming(name):
                ready[name] = set_up(subject, start, checked, given["free"], given["linearizer"])
        with reporter(given["progress"], len(named) * checked.trials, " trials") as report:
            for number, (name, (experiment, inseparable)) in enumerate(ready.items()):
                experiment.networks, before = len(named), number * checked.trials

                def advanced(done: float, before: int = before) -> None:
                    report(before + done)

                with _naming(name):
                    own = running.numbered(number + 1)
                    studies[name] = carried_out(
                        experiment, inseparable, own, client, advanced, f"{name}: "
                    )
    return PooledStudy(studies, checked)


def _named(networks: Iterable[_Subject] | Mapping[str, _Subject]) -> dict[str, _Subject]:
    if isinstance(networks, str) or not isinstance(networks, Iterable):
        raise InputError("study_many takes a list of networks; for one, call ja.study")
    if isinstance(networks, Mapping):
        named = {str(name): one for name, one in networks.items()}
    else:
        listed = list(networks)
        sources = [getattr(one, "source", None) for one in listed]
        named = {
            str(source) if source and sources.count(source) == 1 else f"network {number}": one
            for number, (source, one) in enumerate(zip(sources, listed, strict=True), 1)
        }
    if not named:
        raise InputError("there are no networks to study")
    return named


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """An error says which network it is about."""
    try:
        yield
    except (InputError, NotSolvedError) as error:
        if not str(error).startswith(name):
            error.args = (f"{name}: {error}",)
        raise
