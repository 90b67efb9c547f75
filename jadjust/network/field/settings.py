"""The choices that a field file leaves open."""

import os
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

    def is_in(self, file: str) -> bool:
        return self.file in (None, file, os.path.basename(file))


@dataclass(frozen=True)
class FieldSettings:
    """See `ja.read` for most of these.

    Attributes:
        instruments: By name in capitals, and the usual one under None.
        assumed: The parts of the usual instrument's accuracy that nobody stated.
        intermediates: Whether the intermediate sights of a level take part.
        as_epoch: Whether the files are one epoch of several. Each may have stored its coordinates
            in a frame of its own, so none are used.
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
    as_epoch: bool = False

    def instrument(self, name: str | None, file: str, line: int) -> Instrument:
        """The one that the record on this line names."""
        if (found := self.instruments.get(name and name.upper())) is None:
            raise InputError(
                f"{file}, line {line}: the accuracy of the instrument {name} is not known; give "
                f"it under [{name}] in a file, and name that with --instrument"
            )
        return found
