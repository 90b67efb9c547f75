"""Many epochs of one network as arrays. Like observations of all epochs share a column.

Times are seconds from 1970 in UTC, and NaN where unknown.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jadjust.errors import listing
from jadjust.network.model.data import Correlated, NetworkData, Observation, Point
from jadjust.network.model.rounds import DISAGREEING, ZENITH, Readings, has_raw_rounds, reduced
from jadjust.network.model.slips.epochs import EpochReview, need_review
from jadjust.network.model.slips.heights import may_lack_heights
from jadjust.network.model.slips.names import alike_names

# Epochs stay in one series while it has at most this many columns for each of their observations.
_SPARSEST, _ALWAYS_TOGETHER = 3, 3000
_ROWS_AT_ONCE = 64  # epochs whose temporary arrays fit the cache
_ARRAYS = ("columns", "values", "sigmas", "rises")  # of an epoch


class Epoch(NamedTuple):
    """`header` is the network without observations, and `time` in seconds from 1970, or NaN.

    The arrays have an entry for each observation. A NaN value is a missing one.
    """

    name: str
    time: float
    header: NetworkData
    columns: np.ndarray
    values: np.ndarray
    sigmas: np.ndarray
    rises: np.ndarray  # the target height less the instrument height
    correlations: dict[int, np.ndarray]  # by the block's first column
    identity: int  # a digest of the measured values, whatever their order
    content: int  # the same, with their sigmas and heights
    labelled: bool = False  # whether the name is a label that its file gave it
    later: float = math.nan  # its time if it lies in the second of two hours that clocks show alike
    notes: tuple[str, ...] = ()  # what was left out of it
    parts: tuple[int, ...] = ()  # the `content` of each file, if it was joined from several


class HeldEpoch(NamedTuple):
    """An epoch that stands on its own, so that a state can hold it.

    Its observations are `like` these, but for the numbers in `epoch`, whose columns mean nothing.
    """

    epoch: Epoch
    like: list[Observation]


class Unusable(NamedTuple):
    """An epoch that was not adjusted at all.

    Attributes:
        name: The name of the epoch, or of its file.
        reason: Why it could not be read or used.
    """

    name: str
    reason: str


class Described(NamedTuple):
    """What is known of observations apart from their values."""

    observations: Sequence[Observation]
    hashes: np.ndarray
    setups: np.ndarray  # an index into `stations`, or -1
    stations: list[str]
    readings: Readings
    lacks_heights: bool  # whether some may leave out a height that others give


class Epochs:
    """Epochs that have been read, for `ja.epochs`. The methods serve the readers of files.

    Attributes:
        epochs: The epochs, each with its `name` and its `time` in seconds from 1970.
        unusable: The `name` and `reason` of each epoch that could not be read.
        notes: What the readers want the user to know.
        gap: The pause, in seconds, within which the files of several stations form one epoch.
        timezone: The name of the zone in which times were read, if one was given.
        free_stations: The stations of field files that nothing sights or declares.
        unread: The time of each of `unusable`, by its name, where that is known.
    """

    def __init__(self) -> None:
        self.epochs: list[Epoch] = []
        self.unusable: list[Unusable] = []
        self.notes: list[str] = []
        self.gap = 0.0
        self.timezone: str | None = None
        self.free_stations: set[str] = set()
        self.unread: dict[str, float] = {}
        self._observations: list[Observation] = []
        self._columns: dict[int, int] = {}
        self._hashes: dict[tuple[object, ...], int] = {}
        self._review = EpochReview(self.notes)

    def __len__(self) -> int:
        return len(self.epochs)

    def __repr__(self) -> str:
        return f"<{len(self.epochs)} epochs, and {len(self.unusable)} that could not be read>"

    def add_network(
        self,
        network: NetworkData,
        names: Sequence[str],
        times: Sequence[float],
        observed: np.ndarray | None = None,
        sigmas: np.ndarray | None = None,
    ) -> None:
        """Add the network as one epoch, or with each row of `observed` in place of its values."""
        known = self.describe(network.observations)
        values = np.array([observation.value for observation in network.observations], float)
        rows, blocks, rises = np.arange(len(values)), network.correlated, known.readings.rises
        keys, header = _keys(known, rows, values, blocks), self._header(network, names)
        table = np.broadcast_to(values if observed is None else observed, (len(names), len(rows)))
        stated, columns, correlations = known.readings.sigmas, None, {}
        for first in range(0, len(names), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            digests = _digests(keys, table[some], stated if sigmas is None else sigmas[some], rises)
            raw = has_raw_rounds(known.readings, table[some]) & (not blocks)
            needed = raw | _need_review(known, rows, table[some])
            for k, (identity, content) in enumerate(digests, first):
                numbers = table[k], stated if sigmas is None else sigmas[k], rises
                epoch = Epoch(names[k], times[k], header, rows, *numbers, {}, identity, content)
                if needed[k - first]:
                    self.epochs.append(self._as_meant(epoch, network, known, raw[k - first]))
                    continue
                if columns is None:
                    columns = self._columns_of(known, rows, values, keys)
                    correlations = _correlations(columns, blocks)
                self.epochs.append(epoch._replace(columns=columns, correlations=correlations))

    def add_rows(
        self,
        name: str,
        time: float,
        network: NetworkData,
        known: Described,
        rows: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Add an epoch whose observations are like the `rows` of `known`, but for their values."""
        keys, own = _keys(known, rows, values), known.readings.pick(rows)
        header, numbers = self._header(network, [name]), (values, own.sigmas, own.rises)
        digests = next(_digests(keys, values[None], own.sigmas, own.rises))
        epoch = Epoch(name, time, header, rows, *numbers, {}, *digests)
        if (raw := has_raw_rounds(own, values[None])[0]) or _need_review(known, rows, values[None])[
            0
        ]:
            self.epochs.append(self._as_meant(epoch, network, known, raw))
        else:
            self.epochs.append(epoch._replace(columns=self._columns_of(known, rows, values, keys)))

    def _as_meant(self, epoch: Epoch, network: NetworkData, known: Described, raw: bool) -> Epoch:
        """Reduced to means, and reviewed. As given, its `columns` are rows of `known`."""
        if raw:
            epoch = self._reduced(epoch, known, None)
        if _need_review(known, epoch.columns, epoch.values[None])[0]:
            like = [known.observations[row] for row in epoch.columns.tolist()]
            values, rises = self._review.numbers(epoch.name, network, like, epoch.values)
            with np.errstate(invalid="ignore"):
                turned = np.isclose(np.abs(values - epoch.values), math.pi, rtol=0)
            epoch = epoch._replace(values=values, rises=rises)
            if turned.any() and not network.correlated:
                epoch = self._reduced(epoch, known, turned)
        rows, blocks = epoch.columns, network.correlated
        columns = self._columns_of(
            known, rows, epoch.values, _keys(known, rows, epoch.values, blocks)
        )
        return epoch._replace(columns=columns, correlations=_correlations(columns, blocks))

    def _reduced(self, epoch: Epoch, known: Described, turned: np.ndarray | None) -> Epoch:
        rows, notes = epoch.columns, epoch.notes
        own = known.readings.pick(rows)._replace(sigmas=epoch.sigmas, rises=epoch.rises)
        means = reduced(own, epoch.values, turned)
        self._review.tell(epoch.name, {"rounds": "faces and rounds were reduced to their means"})
        if len(means.discarded):
            labels = dict.fromkeys(known.observations[row].label for row in rows[means.discarded])
            notes += (f"readings of the {listing(labels, 3)}: {DISAGREEING}",)
            self._review.tell(epoch.name, {"disagreeing": notes[-1]})
        kept = {"columns": rows[means.rows], "rises": epoch.rises[means.rows]}
        return epoch._replace(values=means.values, sigmas=means.sigmas, notes=notes, **kept)

    def describe(self, observations: Sequence[Observation]) -> Described:
        """What `add_rows` needs of the observations that many epochs repeat."""
        hashes, setups = [], []
        numbers: dict[tuple[str, int | str | None], int] = {}
        for one in observations:
            what = (one.kind, one.points, one.unknowns, one.constants)
            if what not in self._hashes:
                digest = hashlib.blake2b(repr(what).encode(), digest_size=8).digest()
                self._hashes[what] = int.from_bytes(digest, "little")
            hashes.append(self._hashes[what])
            setup = (one.points[0], one.setup) if one.kind == "direction" else None
            setups.append(numbers.setdefault(setup, len(numbers)) if setup else -1)
        keys, stations = np.array(hashes, np.uint64), [station for station, _ in numbers]
        figures = np.array(setups, int), stations, Readings.of(observations)
        return Described(observations, keys, *figures, may_lack_heights(observations))

    def stations(self, epoch: Epoch) -> frozenset[str]:
        """The points from which it has an observation."""
        columns = epoch.columns[~np.isnan(epoch.values)].tolist()
        return frozenset(name for c in columns for name in self._observations[c].points[:1])

    def held(self, epoch: Epoch) -> HeldEpoch | None:
        """None if it has correlations or kinds of a user's own, which a state does not hold."""
        if epoch.correlations or epoch.header.kinds or epoch.header.unknowns:
            return None
        seen = np.isfinite(epoch.values)
        numbers = {name: getattr(epoch, name)[seen] for name in _ARRAYS}
        like = [self._observations[column] for column in epoch.columns[seen].tolist()]
        return HeldEpoch(epoch._replace(**numbers), like)

    def restored(self, held: HeldEpoch) -> Epoch:
        """The epoch again, with columns like those of the others. It is not added to them."""
        known, rows, values = self.describe(held.like), np.arange(len(held.like)), held.epoch.values
        columns = self._columns_of(known, rows, values, _keys(known, rows, values))
        return held.epoch._replace(columns=columns)

    def series(self, epochs: Sequence[Epoch]) -> Iterator["Series"]:
        """Runs of these epochs that have enough in common to be one batch."""
        seen = np.zeros(len(self._observations), bool)
        first = count = largest = 0
        for number, epoch in enumerate(epochs):
            if number and epoch.columns is epochs[number - 1].columns:
                continue
            largest = max(largest, len(epoch.columns))
            count += len(epoch.columns) - int(np.count_nonzero(seen[epoch.columns]))
            if count > max(_SPARSEST * largest, _ALWAYS_TOGETHER):
                yield self._series(epochs[first:number], seen)
                seen[:] = False
                first, count, largest = number, len(epoch.columns), len(epoch.columns)
            seen[epoch.columns] = True
        if epochs:
            yield self._series(epochs[first:], seen)

    def _series(self, epochs: Sequence[Epoch], seen: np.ndarray) -> "Series":
        row_of = np.cumsum(seen) - 1
        network = replace(epochs[0].header, points={}, kinds={}, unknowns={}, source=None)
        for header in headers(epochs):
            network.kinds = header.kinds | network.kinds
            network.unknowns = header.unknowns | network.unknowns
            for name, point in header.points.items():
                network.points[name] = _merged(network.points.get(name, point), point)
        blocks = {c: m for epoch in reversed(epochs) for c, m in epoch.correlations.items()}
        network.observations = [self._observations[c] for c in np.flatnonzero(seen).tolist()]
        network.correlated = [Correlated(int(row_of[c]), blocks[c]) for c in sorted(blocks)]
        return Series(network, epochs, row_of)

    def _columns_of(
        self, known: Described, rows: np.ndarray, values: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """The column of each key. An observation that no epoch had before gets a new one."""
        listed = keys.tolist()
        columns = list(map(self._columns.get, listed))
        if None in columns:
            setups = _setup_ordinals(known, rows)
            for k in [k for k, column in enumerate(columns) if column is None]:
                columns[k] = self._columns[listed[k]] = len(self._observations)
                value = float(values[k]) if np.isfinite(values[k]) else 0.0
                like, setup = known.observations[rows[k]], int(setups[k])
                self._observations.append(replace(like, value=value, setup=setup, line=None))
        return np.array(columns, np.int32)

    def _header(self, network: NetworkData, names: Sequence[str]) -> NetworkData:
        """Epochs that declare the same share one header."""
        if self.epochs:
            last = self.epochs[-1].header
            parts = ("points", "frame", "aposteriori", "kinds", "unknowns")
            if all(getattr(last, part) == getattr(network, part) for part in parts):
                return last
        if names:
            self._review.tell(names[0], alike_names(network))
        points = dict(network.points)
        return replace(network, points=points, observations=[], correlated=[], field_checks={})


@dataclass(frozen=True, eq=False)
class Series:
    """`network` has every point and observation of any of the epochs, with its first values.

    Its `correlated` blocks hold correlations. `row_of` is each column's place in it.
    """

    network: NetworkData
    epochs: Sequence[Epoch]
    row_of: np.ndarray

    def table(self, epochs: Sequence[Epoch], field: str, otherwise: float) -> np.ndarray:
        """One field of the epochs as a matrix, with a column for each observation."""
        found = np.full((len(epochs), len(self.network.observations)), otherwise, float)
        columns = rows = None
        for row, epoch in zip(found, epochs, strict=True):
            if epoch.columns is not columns:
                columns, rows = epoch.columns, self.row_of[epoch.columns]
            row[rows] = getattr(epoch, field)
        return found

    def correlated(self, epoch: Epoch) -> list[Correlated]:
        """The blocks of the series, with this epoch's own correlations where it has them."""
        own = {int(self.row_of[column]): matrix for column, matrix in epoch.correlations.items()}
        blocks = self.network.correlated
        return [Correlated(b.first, own.get(b.first, b.covariance)) for b in blocks]

    def observations(self, epoch: Epoch, used: np.ndarray) -> dict[int, Observation]:
        """The epoch's own observations among those `used`, by their row."""
        columns = (self.row_of[epoch.columns], epoch.values, epoch.sigmas, epoch.rises)
        like = self.network.observations
        return {
            row: replace(like[row], value=value, sigma=sigma, from_dh=0.0, to_dh=rise)
            for row, value, sigma, rise in sorted(zip(*(c.tolist() for c in columns), strict=True))
            if used[row]
        }


def headers(epochs: Sequence[Epoch]) -> list[NetworkData]:
    """The different headers of these epochs."""
    return list({id(epoch.header): epoch.header for epoch in epochs}.values())


def joined(parts: Sequence[Epoch]) -> Epoch:
    """One epoch of parts that share no station. Its digests are those of all rows in one file."""
    first = min(parts, key=lambda part: part.time)
    header = replace(first.header, points={}, kinds={}, unknowns={})
    for part in parts:
        header.kinds |= part.header.kinds
        header.unknowns |= part.header.unknowns
        for name, point in part.header.points.items():
            own = header.points.get(name, point)
            both, fixed = _merged(own, point), own.fixed or point.fixed
            free = "".join(axis for axis in both.adjusted if axis not in fixed)
            header.points[name] = replace(both, fixed=fixed, adjusted=free, datum=own.datum)
    columns, values, sigmas, rises = (
        np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS
    )
    return first._replace(
        header=header,
        columns=columns,
        values=values,
        sigmas=sigmas,
        rises=rises,
        correlations={c: m for part in parts for c, m in part.correlations.items()},
        identity=sum(part.identity for part in parts) % 2**64,
        content=sum(part.content for part in parts) % 2**64,
        parts=tuple(part.content for part in parts),
        notes=tuple(note for part in parts for note in part.notes),
    )


def _merged(first: Point, later: Point) -> Point:
    """The point with all axes of both, none fixed, and the first value given for each."""
    axes = first.fixed + first.adjusted + later.fixed + later.adjusted
    x, y, z = (getattr(later if getattr(first, a) is None else first, a) for a in "xyz")
    return Point(first.id, x, y, z, adjusted="".join(a for a in "xyz" if a in axes))


def _correlations(columns: np.ndarray, blocks: Sequence[Correlated]) -> dict[int, np.ndarray]:
    found = {}
    for block in blocks:
        sigmas = np.sqrt(block.covariance.diagonal())
        # Rounded, so that epochs whose covariances differ only in their sigmas share a batch.
        found[int(columns[block.first])] = (block.covariance / np.outer(sigmas, sigmas)).round(14)
    return found


def _setup_ordinals(known: Described, rows: np.ndarray) -> np.ndarray:
    """Counts each station's setups from 0, whatever the epoch calls them."""
    setups, first, inverse = np.unique(known.setups[rows], return_index=True, return_inverse=True)
    ordinals, counts = np.zeros(len(setups), np.uint64), Counter[str]()
    for k in np.argsort(first).tolist():
        if setups[k] >= 0:
            ordinals[k] = counts[known.stations[setups[k]]]
            counts[known.stations[setups[k]]] += 1
    return ordinals[inverse]


def _need_review(known: Described, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    zenith = known.readings.kinds[rows] == ZENITH
    screened = need_review(known.hashes[rows], known.setups[rows], zenith, table)
    return screened | known.lacks_heights


def _keys(
    known: Described, rows: np.ndarray, values: np.ndarray, blocks: Sequence[Correlated] = ()
) -> np.ndarray:
    """What is observed, in which setup and face, and for the how-manieth time."""
    zenith = known.readings.kinds[rows] == ZENITH
    second_face = zenith & (np.nan_to_num(values) % math.tau > math.pi)
    keys = _mixed(known.hashes[rows] + 2 * _setup_ordinals(known, rows) + second_face)
    order = np.argsort(keys, kind="stable")
    keys[order] += (np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])).astype("u8")
    for block in blocks:
        # A block gets columns of its own, so that its rows stay next to one another.
        own = keys[block.first : block.rows.stop]
        own += _mixed(own + np.arange(len(own), dtype=np.uint64)).sum(keepdims=True)
    return keys


def _digests(
    keys: np.ndarray, table: np.ndarray, sigmas: np.ndarray, rises: np.ndarray
) -> Iterator[tuple[int, int]]:
    """Each row's `identity` and `content`. Saved states hold them, so they must never change."""
    measured = _mixed(keys + table.view(np.uint64))
    measured[table != table] = 0
    contents = np.einsum("...k,...k", measured, (sigmas + rises).view(np.uint64) | 1)
    return zip(measured.sum(1).tolist(), contents.tolist(), strict=True)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Scrambles 64-bit numbers one to one, so that their sums make a digest."""
    bits = (bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> 29)
