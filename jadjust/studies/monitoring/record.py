"""What is kept of every epoch, as arrays with the epochs first, and as the rows that users get."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

# In the shape of a column, these stand for the number of points, of stations and of pairs.
POINTS, STATIONS, PAIRS = -1, -2, -3
# The groups of points that each epoch's congruence is tested on.
NETWORK, REFERENCE, STABLE = TESTS = range(3)
CONVERGED = "converged"


def _column(dtype: type, blank: object, *shape: int) -> np.ndarray:
    return field(metadata={"layout": (dtype, blank, shape)})


@dataclass(eq=False)
class Record:
    """Covariances are a priori, in the datum of the epoch's stable points.

    `forms` are dᵀQ⁺d, with `ranks`. `factor` and `test_dof` scaled the search for stable points.
    The names of the fields are those of the arrays in a saved state. Version 1 ends with `founded`.
    """

    names: np.ndarray = _column(object, "")
    status: np.ndarray = _column(object, "")
    notes: np.ndarray = _column(object, "")  # one on each line
    times: np.ndarray = _column(np.float64, np.nan)
    identity: np.ndarray = _column(np.uint64, 0)
    content: np.ndarray = _column(np.uint64, 0)
    iterations: np.ndarray = _column(np.int32, 0)
    observations: np.ndarray = _column(np.int32, 0)
    dof: np.ndarray = _column(np.int32, 0)
    defect: np.ndarray = _column(np.int32, 0)
    chi_square: np.ndarray = _column(np.float64, np.nan)
    factor: np.ndarray = _column(np.float64, 1.0)
    test_dof: np.ndarray = _column(np.float64, np.inf)
    forms: np.ndarray = _column(np.float64, np.nan, len(TESTS))
    ranks: np.ndarray = _column(np.int32, 0, len(TESTS))
    coordinates: np.ndarray = _column(np.float64, np.nan, POINTS, 3)
    covariance: np.ndarray = _column(np.float64, np.nan, POINTS, 3, 3)
    shift_covariance: np.ndarray = _column(np.float64, np.nan, POINTS, 3, 3)
    point_forms: np.ndarray = _column(np.float64, np.nan, POINTS)
    point_ranks: np.ndarray = _column(np.int8, 0, POINTS)
    in_datum: np.ndarray = _column(np.bool_, False, POINTS)
    released: np.ndarray = _column(np.bool_, False, POINTS)  # reference points found to have moved
    founded: np.ndarray = _column(np.bool_, False, POINTS)  # points that this epoch saw first
    weak: np.ndarray = _column(np.bool_, False)  # other points stood in for the reference points
    stations: np.ndarray = _column(object, "")  # one on each line
    parts: np.ndarray = _column(object, "")  # the `content` of each file, if it has several
    # What each station's resection gave, in the order of `corrections.UNKNOWNS`.
    corrections: np.ndarray = _column(np.float64, np.nan, STATIONS, 4)
    correction_covariance: np.ndarray = _column(np.float64, np.nan, STATIONS, 4, 4)
    sight_lengths: np.ndarray = _column(np.float64, np.nan, STATIONS)  # the longest in it
    resection_factor: np.ndarray = _column(np.float64, np.nan)
    pair_variances: np.ndarray = _column(np.float64, np.nan, PAIRS)  # of the distances

    @classmethod
    def layout(
        cls, epochs: int, points: int, stations: int = 0, pairs: int = 0
    ) -> Iterator[tuple[str, type, list[int], object]]:
        """The name, type, shape and blank value of each array."""
        sizes = {POINTS: points, STATIONS: stations, PAIRS: pairs}
        for column in fields(cls):
            kind, blank, shape = column.metadata["layout"]
            yield column.name, kind, [epochs, *(sizes.get(n, n) for n in shape)], blank

    @classmethod
    def blank(cls, epochs: int, points: int, stations: int = 0, pairs: int = 0) -> "Record":
        """A record of which nothing is filled in."""
        layout = cls.layout(epochs, points, stations, pairs)
        return cls(**{name: np.full(shape, blank, kind) for name, kind, shape, blank in layout})

    def __len__(self) -> int:
        return len(self.names)

    @property
    def from_version_1(self) -> np.ndarray:
        """The epochs that such a state held. It did not record their stations."""
        return (self.stations == "") & (self.status == CONVERGED)

    def part(self, rows: slice | np.ndarray) -> "Record":
        """A slice shares its arrays with the whole."""
        return Record(**{name: array[rows] for name, array in vars(self).items()})

    def enlarged(self, epochs: int, points: int, stations: int, pairs: int) -> "Record":
        """A copy that is blank in its further epochs, points, stations and pairs."""
        larger = Record.blank(epochs, points, stations, pairs)
        for name, array in vars(self).items():
            getattr(larger, name)[tuple(map(slice, array.shape))] = array
        return larger

    def remark(self, row: int, text: str) -> None:
        """Add a line to an epoch's notes."""
        self.notes[row] = f"{self.notes[row]}\n{text}".lstrip("\n")


class Test(NamedTuple):
    """A congruence test: whether a group of points has kept its shape since the baseline.

    Attributes:
        statistic: dᵀQ⁺d over `rank` and the variance factor; F-distributed if nothing moved.
        rank: The number of compared coordinates, less the datum defect.
        critical: The largest statistic that passes, at the level alpha.
        p_value: The chance of a larger statistic if nothing moved.
        passed: Whether `p_value` is at least alpha.
    """

    statistic: float
    rank: int
    critical: float
    p_value: float
    passed: bool


class EpochResult(NamedTuple):
    """One epoch's adjustment and its tests. A test is None where nothing could be tested.

    Attributes:
        name: Its label, file or time.
        time: ISO 8601 text in UTC, or None.
        status: "converged", "no-datum", "empty", or the reason why the engine stopped.
        iterations: How many its adjustment took.
        observations: How many of its observations were used.
        dof: Its degrees of freedom.
        defect: How many shifts, rotations and scales its observations leave open.
        chi_square: Its vᵀPv.
        variance_p_value: The chance of a larger `chi_square`.
        network_test: The congruence test of all points that it shares with the baseline.
        reference_test: That of the reference points.
        stable_test: That of the points in `datum`.
        datum: The points that it is fitted on.
        unstable: The reference points that were released.
        moved: The points that are judged, and fail their own test.
        notes: What was left out or down-weighted, and why.
        verdict: "stable", "moved" or "not-judged", as the run's would be if it were the last.
        reason: Why the epoch as a whole is not judged, or None.
        poor_fit: Whether its residuals are too large to be noise.
        few_references: Whether it has too few reference points for a datum.
    """

    name: str
    time: str | None
    status: str
    iterations: int
    observations: int
    dof: int
    defect: int
    chi_square: float | None
    variance_p_value: float | None
    network_test: Test | None
    reference_test: Test | None
    stable_test: Test | None
    datum: list[str]
    unstable: list[str]
    moved: list[str]
    notes: list[str]
    verdict: str
    reason: str | None
    poor_fit: bool
    few_references: bool


class Displacement(NamedTuple):
    """A point's shift between two epochs, in metres. What does not exist is None.

    Attributes:
        id: The point's name.
        since: The name of the first epoch of its baseline.
        epoch: The name of the epoch that is compared with that one.
        dx, dy, dz: The shift along each axis.
        sx, sy, sz: Its standard deviations.
        major, minor: The half axes of its standard ellipse.
        major_angle: The angle of the major axis from +x towards +y, in radians.
        statistic: dᵀQ⁺d over its rank and the variance factor; F-distributed if the point stayed.
        critical: The largest statistic that passes, at the level alpha.
        p_value: The chance of a larger statistic if the point stayed.
        ellipse_scale: Scales the ellipse to the one that a point which stayed leaves with the
            chance alpha.
        moved: Whether it is judged in that epoch, and `statistic` exceeds `critical`.
    """

    id: str
    since: str
    epoch: str
    dx: float | None
    dy: float | None
    dz: float | None
    sx: float | None
    sy: float | None
    sz: float | None
    major: float | None
    minor: float | None
    major_angle: float | None
    statistic: float | None
    critical: float | None
    p_value: float | None
    ellipse_scale: float
    moved: bool
