"""What is kept of every epoch, as arrays with the epochs on the first axis."""

from dataclasses import dataclass, field, fields

import numpy as np

POINTS = -1  # in the shape of a column, it stands for the number of points
# The groups of points that each epoch's congruence is tested on.
NETWORK, REFERENCE, STABLE = TESTS = range(3)
CONVERGED, NO_DATUM, EMPTY = "converged", "no-datum", "empty"


def _column(dtype: type, blank: object, *shape: int) -> np.ndarray:
    return field(metadata={"dtype": dtype, "blank": blank, "shape": shape})


@dataclass(eq=False)
class Record:
    """Covariances are a priori, in the datum of the epoch's stable points.

    `forms` are dᵀQ⁺d, with `ranks`. `factor` and `test_dof` scale the epoch's tests. The names
    of the fields are those of the arrays in a saved state.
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

    @classmethod
    def layout(cls, epochs: int, points: int) -> dict[str, tuple[type, tuple[int, ...]]]:
        """The type and shape of each array."""
        return {
            f.name: (
                f.metadata["dtype"],
                (epochs, *(points if n == POINTS else n for n in f.metadata["shape"])),
            )
            for f in fields(cls)
        }

    @classmethod
    def blank(cls, epochs: int, points: int) -> "Record":
        """A record of which nothing is filled in."""
        blanks = {f.name: f.metadata["blank"] for f in fields(cls)}
        layout = cls.layout(epochs, points).items()
        return cls(**{name: np.full(shape, blanks[name], kind) for name, (kind, shape) in layout})

    def __len__(self) -> int:
        return len(self.names)

    def part(self, rows: slice | np.ndarray) -> "Record":
        """A slice shares its arrays with the whole."""
        return Record(**{name: array[rows] for name, array in vars(self).items()})

    def enlarged(self, epochs: int, points: int) -> "Record":
        """A copy that is blank in its further epochs and points."""
        larger = Record.blank(epochs, points)
        for name, array in vars(self).items():
            getattr(larger, name)[tuple(map(slice, array.shape))] = array
        return larger

    def remark(self, row: int, text: str) -> None:
        """Add a line to an epoch's notes."""
        self.notes[row] = f"{self.notes[row]}\n{text}".lstrip("\n")
