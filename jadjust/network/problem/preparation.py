"""From a network to a problem that can be solved, with a reason for all that is left out."""

import math
from collections.abc import Collection

import numpy as np

from jadjust.engine.problem.linearizers import Linearizer
from jadjust.errors import InputError, NotSolvedError, listing
from jadjust.network.model.data import NetworkData
from jadjust.network.model.exclusions import Excluded, Exclusions, by_reason
from jadjust.network.model.kinds import DISTANCE_KINDS
from jadjust.network.model.slips.angles import mirror_causes
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem import rigidity
from jadjust.network.problem.definition import NetworkProblem, lay_out
from jadjust.network.problem.rereading import as_meant
from jadjust.network.problem.rigidity import Part
from jadjust.network.starts import approximation

_VERTICAL = 1e-12  # the sine of a zenith angle that is 0 or π but for rounding
_AFFECTED = 1e-7  # an extra unknown with more of the orthonormal null space depends on the datum
NO_UNKNOWNS = 'nothing is to be adjusted; mark the unknown points, such as adj="xy"'
_SECOND_ORDER = (
    "it is determined only to second order: its observations barely meet or do not meet, like "
    "distances from both ends of a line; check them, or add one across that line"
)
_DATUM_REMEDY = (
    'Fix points (fix="xy", fix="z", or --points), mark datum points with capitals (adj="XY"), '
    "or ask for a minimum-norm datum (--free, or free=True in Python)."
)


def prepare(
    network: NetworkData,
    free: bool = False,
    linearizer: Linearizer | None = None,
    flat: Collection[tuple[str, str]] = (),
) -> NetworkProblem:
    """The problem of all that the observations determine, with start values and a datum.

    With `free`, a part that lacks a datum gets the minimum-norm one over all its points. `flat` has
    the point and axis of what an earlier solution showed to be determined only to second order.
    """
    if not network.observations:
        raise InputError(f"{network.source or 'the network'}: there are no observations")
    return as_meant(network, lambda table: _Preparation(table, free, linearizer).run(flat))


class _Preparation:
    """`out` records what is left out. Remarks on the datum count only from the last round."""

    def __init__(self, table: NetworkTable, free: bool, linearizer: Linearizer | None) -> None:
        self.network, self.free, self.linearizer = table.network, free, linearizer
        self.table = table
        self.out = Exclusions(self.table)
        self.notes: list[str] = []

    def run(self, flat: Collection[tuple[str, str]]) -> NetworkProblem:
        table, out = self.table, self.out
        self._leave_out_unusable()
        if approximation.mirrored(table, out.usable):
            causes = mirror_causes(self.network)
            self.notes.append(f"the angles fit the mirror image of the given coordinates: {causes}")
        values = self._start_values()
        if slots := [3 * table.numbers[p] + "xyz".index(a) for p, a in flat if p in table.numbers]:
            out.coordinates(table.mask(np.array(slots)), _SECOND_ORDER, "is not determined")
        anew = self.free  # whether start values may still be computed a second time
        # Each other round either finishes or leaves out at least one observation.
        while True:
            self._leave_out_unobserved(values)
            trial = approximation.scattered(table, values)
            trial = approximation.oriented(table, out.usable, trial)
            prepared = lay_out(table, out.usable, trial, self.linearizer)
            null = prepared.null_space(prepared.start)
            unstarted = np.isnan(values) & (prepared.parameter_of >= 0)
            remarks: list[str] = []
            if null.shape[1] and not self._choose_datum(prepared, null, remarks):
                continue
            if not unstarted.any():
                break
            if anew and not out.usable.all():
                # The local frame may have gone to a figure that has been left out since.
                given, anew = np.where(out.lost, np.nan, table.given), False
                again = approximation.start_values(table, out.usable, given, self.free)
                wanted = prepared.parameter_of >= 0
                if np.isnan(again[wanted]).sum() < unstarted.sum():
                    values = again
                    continue
            reason = "no start value could be computed, or two solutions fit; "
            reason += "give approximate coordinates"
            out.coordinates(unstarted, reason, "has no start value")
        if null.shape[1]:
            prepared.set_datum(null)
        elif self.free:
            remarks.append("no minimum-norm datum is needed: the network already has a datum")
        prepared.excluded, prepared.notes = out.records, self.notes + remarks
        return prepared

    def _leave_out_unusable(self) -> None:
        """What is wrong whatever the geometry: undeclared points, and sights of no length."""
        table, out, points = self.table, self.out, self.network.points

        def lack(name: str, axes: str) -> str:
            if name not in points:
                return "{points} {be} not declared"
            return f"{{points}} {{need}} {axes}; add {axes} to adj or fix"

        out.observations_touching(~(table.fixed | table.adjusted), lack)
        valueless = table.fixed & np.isnan(table.given)
        out.coordinates(valueless, "fixed, but without a value", "has no value")
        for point in points.values():
            if not point.fixed and not point.adjusted:
                reason = "neither fixed nor adjusted"
                out.records.append(Excluded("point", point.id, reason, line=point.line))
        for index, observation in enumerate(self.network.observations):
            kind, names = observation.kind, observation.points
            if kind in self.network.kinds:
                continue
            if len(set(names)) < len(names):
                out.observation(index, "it names one point twice")
            elif kind in DISTANCE_KINDS and observation.value == 0:
                out.observation(index, f"points {names[0]} and {names[1]} coincide")
            elif kind == "z-angle" and abs(math.sin(observation.value)) < _VERTICAL:
                out.observation(index, "a vertical zenith angle has no derivative; use a dh")

    def _start_values(self) -> np.ndarray:
        """Every slot's start, or NaN. Sights between points that still coincide are left out."""
        table, out = self.table, self.out
        values = approximation.start_values(table, out.usable, table.given, self.free)
        sights = approximation.coincident_sights(table, out.usable, values)
        doubtful = np.zeros(table.size, dtype=bool)
        doubtful[: table.coordinates].reshape(-1, 3)[sights[:, 1:].ravel()] = True
        doubtful &= table.adjusted & np.isfinite(table.given)
        if doubtful.any():
            # Equal start coordinates are mostly placeholders, or a slip in copying.
            given = np.where(doubtful, np.nan, table.given)
            again = approximation.start_values(table, out.usable, given, self.free)
            doubtful &= np.isfinite(again)
            values = np.where(np.isfinite(again), again, values)
            if doubtful.any():
                self.notes.append(
                    f"the given coordinates of {listing(table.names_of(doubtful))} coincide with "
                    "those of a sighted point; start values were computed instead"
                )
            sights = approximation.coincident_sights(table, out.usable, values)
        for index, *ends in sights.tolist():
            first, second = (table.names[end] for end in ends)
            out.observation(index, f"points {first} and {second} coincide")
        return values

    def _leave_out_unobserved(self, values: np.ndarray) -> None:
        """The unknowns that too few of the remaining observations touch."""
        table, out = self.table, self.out
        coordinate = np.arange(table.size) < table.coordinates
        # A point that hangs on a single sight is common, and cheap to find by counting.
        in_plan = coordinate & (np.arange(table.size) % 3 < 2)
        lone = in_plan & (table.slots_in_use(out.usable) == 1) & np.isnan(values)
        if not self.free:
            self._leave_out_loose(np.flatnonzero(lone & table.adjusted & ~table.marked))
        unobserved = table.adjusted & (table.slots_in_use(out.usable) == 0)
        out.coordinates(unobserved & coordinate, "no usable observation determines it")
        for name, slot in table.extras.items():
            if unobserved[slot] and not out.lost[slot]:
                out.lost[slot] = True
                out.records.append(Excluded("unknown", name, "no usable observation involves it"))
        if not (table.adjusted & ~unobserved).any():
            raise self._failure("nothing can be adjusted" if out.records else NO_UNKNOWNS)

    def _leave_out_loose(self, slots: np.ndarray) -> None:
        reason = "the observations do not determine it; add one, or fix it"
        loose = self.table.mask(slots) & self.table.adjusted
        self.out.coordinates(loose, reason, "is not determined")

    def _choose_datum(self, prepared: NetworkProblem, null: np.ndarray, remarks: list[str]) -> bool:
        """Set `prepared.datum`, or else leave out what no datum holds and return False."""
        table, usable = self.table, self.out.usable
        given_marks = table.marked & np.isfinite(table.given)
        datum, moving = np.zeros((2, table.size), dtype=bool)
        loose, datumless = [], []
        motions = self._coordinate_motions(prepared, null, remarks)
        for part in rigidity.moving_parts(table, usable, prepared.values, motions):
            marks = next((m for m in (given_marks, table.marked) if part.held_by(m)), None)
            if not part.rigid:
                # The file's datum points may hold a hinged figure, but never a lone point.
                slots = part.loose_slots(table, usable) if marks is None else part.lone_slots()
                if len(slots):
                    loose.append(slots)
                    continue
                remarks.append(
                    f"the part with {listing(table.names_of(part.slots))} is not rigid: "
                    "its datum points also settle its shape"
                )
            if marks is None and self.free:
                marks = table.adjusted
            if marks is None:
                datumless.append(part)
            else:
                datum[part.slots], moving[part.slots] = marks[part.slots], True
        if loose:
            self._leave_out_loose(np.concatenate(loose))
        elif datumless:
            self._leave_out_datumless(datumless)
        elif made_up := table.names_of(datum & np.isnan(table.given)):
            remarks.append(
                f"the datum rests on computed start values of {listing(made_up)}, "
                "so the coordinates are in a local frame"
            )
        elif idle := table.names_of(moving & table.marked & np.isnan(table.given)):
            remarks.append(f"the datum leaves out {listing(idle)}, for lack of given coordinates")
        prepared.datum = datum[prepared.slots]
        return not loose and not datumless

    def _coordinate_motions(
        self, prepared: NetworkProblem, null: np.ndarray, remarks: list[str]
    ) -> np.ndarray:
        """What the null space does to the coordinates. It must move no extra unknown alone."""
        table = self.table
        null = np.linalg.qr(null)[0]
        motions = rigidity.coordinate_motions(table, prepared.slots, null)
        moved = [
            name
            for name, slot in table.extras.items()
            if (row := prepared.parameter_of[slot]) >= 0 and np.linalg.norm(null[row]) > _AFFECTED
        ]
        if motions.shape[1] < null.shape[1]:
            raise self._failure(
                f"the observations do not determine the unknowns {listing(moved)}; "
                "remove one, or add observations that tell them apart"
            )
        if moved:
            remarks.append(f"the value of {listing(moved)} depends on the datum")
        return motions

    def _leave_out_datumless(self, parts: list[Part]) -> None:
        """Parts without a datum are left out, unless they are most of the network."""
        table, out = self.table, self.out
        found = []
        for part in parts:
            motions = part.motions_despite(table.marked)
            found.append((part, part.moved_by(motions), part.describe(motions)))
        datumless = table.mask(np.concatenate([slots for _, slots, _ in found])) & table.adjusted
        lost = table.observations_of(datumless) & out.usable
        if 2 * lost.sum() > out.usable.sum():
            labels = rigidity.connected_parts(table, out.usable)
            count = len(np.unique(labels[labels >= 0]))
            lines = [
                f"\n  the part with {listing(table.names_of(part.slots))} can {motion}"
                for part, _, motion in found
            ]
            if np.isnan(table.given[: table.coordinates]).all():
                lines.append("\nNo point has any coordinate.")
            split = f" has {count} unconnected parts, and" if count > 1 else ""
            raise self._failure(
                f"the network{split} lacks a datum:{''.join(lines)}\n{_DATUM_REMEDY}"
            )
        for part, slots, motion in found:
            out.coordinates(
                table.mask(slots) & table.adjusted,
                f"no datum: the part with {listing(table.names_of(part.slots), 3)} can "
                f"{motion}; tie it to the rest, fix a point of it, or use --free",
                "has no datum",
            )

    def _failure(self, message: str) -> NotSolvedError:
        if self.out.records:
            message += "\nLeft out:\n  " + "\n  ".join(by_reason(self.out.records))
        source = self.network.source
        return NotSolvedError(f"{source}: {message}" if source else message)
