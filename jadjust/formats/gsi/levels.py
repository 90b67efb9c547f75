"""The readings of a digital level in GSI."""

from typing import Literal

from jadjust.errors import InputError
from jadjust.formats.gsi.words import Word
from jadjust.formats.text.records import Remarks
from jadjust.network.field.records import LevelLine, LevelSetup, StaffReading

READINGS: dict[int, Literal["back", "fore", "intermediate"]] = {
    331: "back",
    335: "back",
    332: "fore",
    336: "fore",
    333: "intermediate",
}
RUNNING_LENGTH = 574
_FIRST_BACK, _ALTERNATING = 331, "34"
# The stored height is rounded, and so is each of the readings that it is compared with.
_ROUNDED_STEPS = 3


class LevelReader:
    """Fills `lines`. In a file that `closes` its setups, only such a block ends one."""

    def __init__(self, lines: list[LevelLine], remarks: Remarks, foot: float, closes: bool) -> None:
        self._lines, self._remarks, self._foot, self._closes = lines, remarks, foot, closes
        self._read: dict[int, StaffReading] = {}  # the back and fore readings of the open setup
        self._alternates = False
        self._height: float | None = None

    def open_line(self, line: int, method: str) -> None:
        self._lines.append(LevelLine(line))
        self._read, self._height, self._alternates = {}, None, method in _ALTERNATING

    @property
    def is_open(self) -> bool:
        return bool(self._lines)

    def height(self, words: dict[int, Word]) -> None:
        """That of the start, or else the instrument's own result for an intermediate sight."""
        if not self._lines[-1].setups:
            self._lines[-1].start_height = self._height = words[83].length(self._foot)

    def reading(self, line: int, words: dict[int, Word]) -> None:
        if not self.is_open:
            self.open_line(line, "1")
        for index in (index for index in words if index in READINGS):
            value = words[index].length(self._foot)
            if value is None or 11 not in words:
                raise InputError("a staff reading needs a value and the name of its point")
            distance = words[32].length(self._foot) if 32 in words else None
            one = StaffReading(
                words[11].text, READINGS[index], value, abs(distance or 0) or None, line
            )
            self._add(index, one)

    def close_setup(self, line: int, words: dict[int, Word]) -> None:
        """Compare the instrument's running height with the readings."""
        setups = self._lines[-1].setups if self.is_open else []
        before, self._height = self._height, words[83].length(self._foot) if 83 in words else None
        if self._read and setups[-1].is_complete and None not in (before, self._height):
            gap = (
                (self._height or 0.0) - (before or 0.0) - setups[-1].rise_to(setups[-1].of("fore"))
            )
            if abs(gap) > _ROUNDED_STEPS * max(words[83].step(self._foot), 1e-4):
                self._remarks.add(
                    setups[-1].readings[0].line,
                    f"the height stored on line {line} is {1e3 * abs(gap):.2f} mm off the readings "
                    "of this setup, so the file may have been edited; the readings are used",
                )
        self._read = {}

    def _add(self, index: int, one: StaffReading) -> None:
        setups = self._lines[-1].setups
        if one.kind != "intermediate":
            if not self._read or self._begins_setup(index, one):
                setups.append(LevelSetup())
                self._read = {}
            elif earlier := self._read.get(index):
                setups[-1].readings.remove(earlier)
                self._remarks.add(earlier.line, "not used, because the staff was read again")
            self._read[index] = one
        elif not setups:
            setups.append(LevelSetup())
        setups[-1].readings.append(one)

    def _begins_setup(self, index: int, one: StaffReading) -> bool:
        """Whether a reading that the open setup has already belongs to the next."""
        setup = self._lines[-1].setups[-1]
        if index not in self._read:
            return False
        if index == _FIRST_BACK and setup.of("intermediate"):
            return True
        moved = one.point != self._read[index].point or not self._closes
        return setup.is_complete and moved and (index == _FIRST_BACK or self._alternates)
