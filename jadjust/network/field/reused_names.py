"""Detail points that were given the name of an earlier one, as when a counter was set back."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import combinations

from jadjust.errors import listing
from jadjust.network.field.records import FieldBook, Sight

# In metres. Two sights that end further apart than this were not aimed at one point.
_APART = 0.5
_SAME_LENGTH = 0.01  # metres between two distances to one point
_MOST_COMPARED = 50  # sights of one name; so many are rounds, and no detail points


def part_reused_names(books: Sequence[FieldBook], marks: Collection[str]) -> None:
    """Give each later sight a point of its own, named after its line, with a note.

    Only a name that one set of single sights has is parted, since any other may hide a blunder.
    """
    uses: dict[str | None, list[tuple[FieldBook, int]]] = defaultdict(list)
    others = set(marks)
    for book in books:
        for row, one in enumerate(book.sights):
            uses[one.target].append((book, row))
            others.update(filter(None, (one.station, one.backsight)))
    sizes = Counter((one.file, one.set) for book in books for one in book.sights)
    firsts = (rows[0][0].sights[rows[0][1]] for rows in uses.values() if len(rows) == 1)
    singles = Counter((one.file, one.set) for one in firsts)
    details = {key for key, count in singles.items() if 2 * count > sizes[key]}
    parted: dict[str, list[str]] = defaultdict(list)
    for name, rows in uses.items():
        sights = [book.sights[row] for book, row in rows]
        if name not in others and (sights[0].file, sights[0].set) in details and _are_apart(sights):
            for book, row in rows[1:]:
                one = book.sights[row]
                book.sights[row] = one._replace(target=f"{name} (line {one.line})")
                parted[book.file].append(book.sights[row].target)
    for book in (book for book in books if book.file in parted):
        book.notes.append(
            "one setup has a name again at another place, so the later sight gets a point of its "
            f"own: {listing(parted[book.file], 3)}"
        )


def _are_apart(sights: Sequence[Sight]) -> bool:
    alike = len({(one.file, one.set, one.round) for one in sights}) == 1
    if not alike or not 1 < len(sights) <= _MOST_COMPARED:
        return False
    places = []
    for one in sights:
        if one.direction is None or one.zenith is None or not one.slope_distance:
            return False
        places.append(cmath.rect(one.slope_distance * math.sin(one.zenith), one.direction))
    # With the same distance, the circle may have been turned between two rounds.
    lengths = [one.slope_distance or 0.0 for one in sights]
    same_length = any(abs(a - b) < _SAME_LENGTH for a, b in combinations(lengths, 2))
    return not same_length and all(abs(a - b) > _APART for a, b in combinations(places, 2))
