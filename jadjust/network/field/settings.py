"""The choices that a field file leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jadjust.errors import InputError
from jadjust.network.field.instrument import Instrument


class LineRange(NamedTuple):
    """Lines of a file, both ends included. Without a `file` they are those of the only one."""

    file: str | None
    first: int
    last: int


@dataclass(frozen=True)
class FieldSettings:
    """See `ja.read` for most of these.

    Attributes:
        instruments: By name in capitals, and the usual one under None.
        assumed: The parts of the usual instrument's accuracy that nobody stated.
        intermediates: Whether the intermediate sights of a level take part.
        heights_only: Whether the levelling alone is adjusted.
    """

    instruments: Mapping[str | None, Instrument] = field(
        default_factory=lambda: {None: Instrument()}
    )
    assumed: frozenset[str] = frozenset()
    station: str | None = None
    refraction: float | None = None
    plane: bool = False
    flat: bool = False
    heights_only: bool = False
    plain_means: bool = False
    turning_points: Sequence[str] | None = None
    leave_out: Sequence[LineRange] = ()
    intermediates: bool = True

    def instrument(self, name: str | None, file: str, line: int) -> Instrument:
        """The one that the record on this line names."""
        if (found := self.instruments.get(name and name.upper())) is None:
            raise InputError(
                f"{file}, line {line}: the accuracy of the instrument {name} is not known; give "
                f"it under [{name}] in a file, and name that with --instrument"
            )
        return found
