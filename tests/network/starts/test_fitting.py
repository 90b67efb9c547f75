import numpy as np
import pytest

from jadjust.network.starts.fitting import FROM_AFAR, FROM_NEARBY, levenberg_marquardt


def test_each_start_reaches_its_own_minimum():
    def linearize(x):
        return x**2 - 1, 2 * x[..., None]

    found = levenberg_marquardt(linearize, np.array([[0]]), np.array([[-3.0], [0.2]]), FROM_AFAR)
    assert found[:, 0] == pytest.approx([-1, 1])


@pytest.mark.parametrize("unknowns", [3, 300], ids=["dense", "sparse"])
def test_tolerances_keep_a_blunder_from_pulling(unknowns):
    observed = np.tile([0.0, 0.0, 0.0, 50.0], unknowns)
    measured = np.repeat(np.arange(unknowns), 4)
    # Two slopes for one unknown add up, and the slope for none is ignored.
    columns = np.column_stack([measured, measured, np.full_like(measured, -1)])

    def linearize(x):
        return x[:, measured] - observed, np.tile([0.5, 0.5, np.nan], (1, len(measured), 1))

    start, tolerances = np.ones((1, unknowns)), np.ones(len(measured))
    plain = levenberg_marquardt(linearize, columns, start, FROM_NEARBY)
    rule = FROM_NEARBY._replace(tolerances=tolerances)
    robust = levenberg_marquardt(linearize, columns, start, rule)
    assert plain == pytest.approx(12.5)
    assert np.abs(robust).max() < 0.02
