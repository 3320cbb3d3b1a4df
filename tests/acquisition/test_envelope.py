import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from raybo.acquisition.envelope import log_gain, log_tail
from raybo.model.isolation import tensor
from tests.gps import finite_differences

GRID = np.linspace(-10, 10, 40_001)


@pytest.mark.parametrize("c", [0, 0.3, 2, 10, 40, 1e3, 1e5])
def test_the_tail_agrees_with_high_precision(c):
    with mpmath.workdps(80):
        expected = float(mpmath.log(mpmath.npdf(c) - c * mpmath.ncdf(-c)))
    assert log_tail(tensor(c)).item() == pytest.approx(expected, rel=1e-8)


# Small integers, so that equal, parallel and concurrent lines are common.
@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1, max_size=8))
def test_the_gain_agrees_with_quadrature(lines):
    means, slopes = np.array(lines, dtype=float).T
    top = (means[:, None] + slopes[:, None] * GRID).max(0)
    expected = (top * norm.pdf(GRID)).sum() * (GRID[1] - GRID[0]) - means.max()
    assert log_gain(tensor(means), tensor(slopes)).exp().item() == pytest.approx(expected, abs=1e-6)


def test_a_gain_that_underflows_keeps_its_value_and_gradient():
    means = tensor([0.0, -60.0]).requires_grad_()
    value = log_gain(means, tensor([0.0, 1.0]))
    value.backward()
    assert value.item() == pytest.approx(norm.logpdf(60) - 2 * math.log(60), abs=1e-2)
    assert means.grad[1].item() == pytest.approx(60, rel=1e-2)


def test_the_gradient_passes_finite_differences():
    at = np.random.default_rng(0).standard_normal((2, 7))
    lines = tensor(at).requires_grad_()
    log_gain(*lines).backward()
    expected = finite_differences(lambda moved: log_gain(*tensor(moved)).item(), at)
    assert_allclose(lines.grad, expected, atol=1e-6)
