"""`adjust` recovers a scale, a refraction and a tilt that were put into generated sights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.studies.monitoring.generate import in_the_field
from tests.studies.monitoring.plain import campaign

TRUE = {"scale": [8e-6, -5e-6, 2e-6], "refraction": [0.5, -0.3, 0.1]}
TILTS = np.array([[5e-5, -2e-5], [0, 4e-5], [-3e-5, 0]])


def measured(**options):
    made = in_the_field(campaign(1), **TRUE, tilt=TILTS, noise=0.0, missing=0.0, **options)
    return made, made.networks()[0]


def test_the_corrections_of_each_station_are_recovered():
    made, network = measured(rounds=2)
    result = ja.adjust(network, corrections="tilt,scale,refraction", reduce_rounds=True)
    for role, sizes in (TRUE | {"tilt x": TILTS[:, 0], "tilt y": TILTS[:, 1]}).items():
        found = [result.unknowns[f"{role} of S{k}"] for k in (1, 2, 3)]
        assert_allclose([one.value for one in found], sizes, atol=2e-3 * np.abs(sizes).max())
    assert_allclose([point[1:4] for point in result.points.values()], made.truth[0], atol=2e-6)
    assert all(not one.unknowns for one in network.observations)


def test_what_the_sights_cannot_tell_is_held_with_a_note():
    network = measured()[1].with_datum()
    result = ja.adjust(network, corrections=["scale"])
    assert result.converged and result.defect == 4 and not result.excluded
    assert "held at 0" in result.notes[0] and "scale of S1" in result.notes[0]
    assert list(result.unknowns) == ["scale of S2", "scale of S3"]


def test_a_correction_that_is_misspelt_or_has_no_sights_is_named():
    with pytest.raises(ja.InputError, match="no correction 'tlit'; choose from scale, refr"):
        ja.adjust(ja.read("example:dam"), corrections="tlit")
    assert "to correct for tilt" in ja.adjust(ja.read("example:dam"), corrections="tilt").notes[0]
