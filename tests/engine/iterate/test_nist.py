"""The hardest of NIST's problems. benchmarks/nist.py runs them all."""

import numpy as np
import pytest

import jadjust as ja
from benchmarks.nist import digits, read_case


@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "MGH10", "MGH17", "Thurber"])
def test_autodiff_reaches_six_digits(shared, name):
    case = read_case(name, shared)
    for start in case.starts:
        fit = ja.solve(case.problem, start)
        assert digits(fit.params, case.certified) >= 6
        assert fit.iterations < 500
    if name in ("Bennett5", "Thurber"):
        assert digits(np.sqrt(fit.variances(aposteriori=True)), case.deviations) >= 4


@pytest.mark.parametrize("name", ["Bennett5", "MGH10"])
def test_the_secant_reaches_four_digits(shared, name):
    case = read_case(name, shared)
    for start in case.starts:
        fit = ja.solve(case.problem, start, linearizer=ja.Secant())
        assert digits(fit.params, case.certified) >= 4
