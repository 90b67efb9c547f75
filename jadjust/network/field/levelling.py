"""From staff readings to height differences between named points."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from jadjust.errors import InputError
from jadjust.network.field.instrument import USUAL_SETUP
from jadjust.network.field.records import (
    UNUSED,
    FieldBook,
    HeightDifference,
    LevelLine,
    LevelSetup,
    StaffReading,
)
from jadjust.network.field.selection import lines_named
from jadjust.network.field.settings import FieldSettings
from jadjust.network.field.turning_points import turning_points
from jadjust.network.model.data import Observation

# In metres: by so much the two height differences of a setup that was read twice may differ.
_STATION_DIFFERENCE = 0.001


@dataclass
class _Chain:
    """Setups without a break. `sides` are the intermediate sights, by the index of their start."""

    line: int
    steps: list[HeightDifference] = field(default_factory=list)
    sides: list[tuple[int, HeightDifference]] = field(default_factory=list)


def height_differences(
    books: Sequence[FieldBook], marks: Collection[str], settings: FieldSettings, notes: list[str]
) -> list[HeightDifference]:
    """One for each setup, but only one across turning points that have no name of their own."""
    found = [one for book in books for one in book.differences]
    chains = [c for book in books for run in book.level_lines for c in _chains(run, book, settings)]
    found += [side for chain in chains if not chain.steps for _, side in chain.sides]
    chains = [chain for chain in chains if chain.steps]
    marks = {*marks, *(name for one in found for name in (one.start, one.end))}
    pegs, told = turning_points([chain.steps for chain in chains], marks, settings.turning_points)
    notes += told
    for number, chain in enumerate(chains):
        own = {k for k in range(len(chain.steps)) if (number, k) in pegs}
        found += _between_marks(chain, own, several_files=len(books) > 1)
    if unused := sum(one.sigma == UNUSED for one in found):
        notes.append(f"{unused} height differences are marked as free, and so are not used")
    found = [one for one in found if one.sigma != UNUSED]
    if any(one.sigma is None and not one.length for one in found):
        notes.append(
            f"where no length is recorded, a setup of the level counts as {USUAL_SETUP:g} m, and "
            "a height difference without a number of setups as 1 km"
        )
    return found


def levelled(one: HeightDifference, settings: FieldSettings) -> Observation:
    sigma = one.sigma
    if sigma is None:
        instrument = settings.instrument(one.instrument, one.file, one.line)
        sigma = instrument.levelling_sigma(one.length, one.setups)
    if not sigma > 0:
        raise InputError(
            f"{one.file}, line {one.line}: the instrument's accuracy gives the levelling a sigma "
            "of 0; state one, as in --instrument levelling=1"
        )
    return Observation("dh", (one.start, one.end), one.dh, sigma, line=one.line, file=one.file)


def _chains(run: LevelLine, book: FieldBook, settings: FieldSettings) -> Iterator[_Chain]:
    """A line falls into several where a backsight is not to the last foresight's point."""
    chain = _Chain(run.line)
    for setup in run.setups:
        back, fore = setup.of("back"), setup.of("fore")
        sides = setup.of("intermediate") * settings.intermediates
        if not back or not (fore or setup.of("intermediate")):
            where, lacking = lines_named(r.line for r in setup.readings), "fore" if back else "back"
            book.notes.append(f"{where}: left out, because the setup has no {lacking}sight")
            continue
        if chain.steps and chain.steps[-1].end != back[0].point:
            book.notes.append(
                f"line {back[0].line}: the backsight is to {back[0].point}, but the last foresight "
                f"was to {chain.steps[-1].end}; they are taken as two points"
            )
            yield chain
            chain = _Chain(back[0].line)
        chain.sides += [(len(chain.steps), _rise(setup, [one], one.line, book)) for one in sides]
        if fore:
            _compare_repeated(back, fore, book)
            chain.steps.append(_rise(setup, fore, min(back[0].line, fore[0].line), book))
    yield chain


def _rise(
    setup: LevelSetup, to: list[StaffReading], line: int, book: FieldBook
) -> HeightDifference:
    start, end = setup.of("back")[0].point, to[0].point
    return HeightDifference(start, end, setup.rise_to(to), setup.length_to(to), 1, line, book.file)


def _compare_repeated(back: list[StaffReading], fore: list[StaffReading], book: FieldBook) -> None:
    for own in back, fore:
        if own[0].point != own[-1].point:
            book.notes.append(
                f"line {own[-1].line}: the second {own[0].kind}sight is to {own[-1].point}, but is "
                f"taken as one to {own[0].point}, like the first"
            )
    gap = abs(back[0].reading - fore[0].reading - back[-1].reading + fore[-1].reading)
    if gap > _STATION_DIFFERENCE:
        book.notes.append(
            f"line {back[0].line}: the two height differences of this setup differ by "
            f"{1e3 * gap:.1f} mm; their mean is used"
        )


def _between_marks(chain: _Chain, pegs: set[int], several_files: bool) -> list[HeightDifference]:
    """The steps, summed across the pegs. A peg that must stay is named after its line."""
    steps = chain.steps
    names = [steps[0].start, *(step.end for step in steps)]
    kept = [k for k in range(len(names)) if k not in pegs]
    # A loop needs a second point to be tested, and an intermediate sight needs its backsight.
    needed = {(a + b) // 2 for a, b in pairwise(kept) if names[a] == names[b]}
    needed = pegs & (needed | {k for k, _ in chain.sides})
    for k in needed:
        file = f" of {os.path.basename(steps[k].file)}" * several_files
        names[k] += f" (line {steps[k].line}{file})"
    found = []
    for a, b in pairwise(sorted({*kept, *needed})):
        own, lengths = steps[a:b], [step.length or 0.0 for step in steps[a:b]]
        found.append(
            own[0]._replace(
                start=names[a],
                end=names[b],
                dh=sum(step.dh for step in own),
                length=sum(lengths) if all(lengths) else None,
                setups=len(own),
                line=chain.line if len(own) == len(steps) > 1 else own[0].line,
            )
        )
    return found + [side._replace(start=names[k]) for k, side in chain.sides]
