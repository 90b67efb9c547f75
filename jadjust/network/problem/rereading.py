"""Prepares a network as it was meant, which computed start coordinates help to find out."""

from collections.abc import Callable

from jadjust.errors import NotSolvedError
from jadjust.network.model.data import NetworkData
from jadjust.network.model.slips.angles import CAUSE, explaining_misfit, mirror_causes
from jadjust.network.model.slips.review import reviewed
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.definition import NetworkProblem
from jadjust.network.starts.solver import computed_places


def as_meant(
    network: NetworkData, prepare: Callable[[NetworkTable], NetworkProblem]
) -> NetworkProblem:
    """The problem of the reviewed network. Its notes, or the error, say what was read anew."""
    written = NetworkTable(network)  # it refuses what the checks could not compute with

    def attempt(given: NetworkData) -> tuple[NetworkProblem | NotSolvedError, dict[str, str]]:
        meant, notes = reviewed(given, computed_places)
        try:
            return prepare(written if meant is network else NetworkTable(meant)), dict(notes)
        except NotSolvedError as error:
            return error, dict(notes)

    outcome, notes = attempt(network)
    if isinstance(outcome, NetworkProblem):
        table = outcome.table
        starts = outcome.slot_values(outcome.start)[: table.coordinates].reshape(-1, 3)
        located = outcome.network, dict(zip(table.names, starts.tolist(), strict=True))
    else:
        located = network, {}
    other, causes = explaining_misfit(network, *located, computed_places)
    if other is not network and not causes.keys() & notes.keys():
        outcome, notes = attempt(other)
    told = list((dict(causes) | notes).values())
    if isinstance(outcome, NotSolvedError):
        raise NotSolvedError("\nAlso, ".join([str(outcome), *told])) from None
    mirror = mirror_causes(network)
    if any(mirror in note for note in outcome.notes):
        told = [note for note in told if mirror not in note]
    outcome.input_notes, outcome.notes = told, told + outcome.notes
    outcome.is_misread = CAUSE in causes
    return outcome
