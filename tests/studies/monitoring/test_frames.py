"""Ignored stations whose start values are in another frame than the compared points."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja

MARKS = {"A": (0, 0, 0), "B": (0, 120, 3), "C": (90, 130, -2), "D": (100, -10, 1)}
STATIONS = {"S1": (50, 20, 1), "S2": (30, 90, 0)}
FAR = (5e6, 4e5, 0)


def epoch(origin, with_marks, sunk=0.0):
    network = ja.Network(aposteriori=False)
    for name, place in MARKS.items():
        network.add_point(name, *(place if with_marks else ()), adj="xyz")
    for station, place in STATIONS.items():
        network.add_point(station, *np.add(place, origin, dtype=float), adj="xyz")
        for name, mark in MARKS.items():
            x, y, z = np.subtract(mark, place) - (0, 0, sunk * (name == "C"))
            for kind, value, sigma in (
                ("direction", math.atan2(y, x) % math.tau, 1e-5),
                ("z-angle", math.atan2(math.hypot(x, y), z), 1e-5),
                ("s-distance", math.hypot(x, y, z), 1e-3),
            ):
                network.observe(kind, station, name, value=value, sigma=sigma)
    return network


@pytest.mark.parametrize("with_marks", [False, True])
@pytest.mark.parametrize(("first", "second"), [(FAR, (0, 0, 0)), ((0, 0, 0), FAR)])
def test_the_frame_of_their_start_values_changes_nothing(first, second, with_marks):
    state = ja.epochs([epoch(first, with_marks)], times="2024-01-01", ignore="S*", reference="all")
    result = ja.epochs([epoch(second, with_marks, 0.02)], times="2024-02-01", previous=state)
    assert result.verdicts == dict.fromkeys(MARKS, "stable") | {"C": "moved"}
    shifts = result.coordinates[1] - result.coordinates[0]
    assert_allclose(shifts, [(0, 0, -0.02 * (name == "C")) for name in MARKS], atol=1e-6)
