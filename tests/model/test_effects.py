import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy.special import eval_sh_legendre

import raybo
from raybo.model.effects import DEGREE, MainEffectsKernel
from raybo.model.isolation import tensor
from tests.gps import cube


def test_it_is_a_sum_of_legendre_terms_and_its_gradient_passes_finite_differences():
    kernel, rows = MainEffectsKernel(2), np.random.default_rng(0).random((4, 3))
    kernel.raw_shares.data = tensor([1.0, 3.0]).log()
    expected = sum(
        0.15 * share * m**-2.5 * (2 * m + 1) * np.outer(*[eval_sh_legendre(m, column)] * 2)
        for share, column in zip([1, 3], rows.T, strict=False)
        for m in range(1, DEGREE + 1)
    )
    with torch.no_grad():
        covariance = kernel.frozen()
    assert_allclose(covariance(tensor(rows), tensor(rows)), expected, atol=1e-9)
    assert not covariance(tensor(rows), tensor(rows + 1e6)).any()
    rows[0] = 0
    assert torch.autograd.gradcheck(lambda at: covariance(at, at), tensor(rows).requires_grad_())


def test_a_policy_learns_each_parameters_cliff_from_scattered_results():
    def loss(x):
        return (np.exp(-12 * x) + x).sum() - 6 * (1 + np.log(12)) / 12

    regrets = []
    for kernel in (None, "matern52"):  # a named kernel has no main effects
        study = raybo.Study(cube(6), context={"s": raybo.Float(0, 1)}, kernel=kernel, seed=0)
        for *x, s in np.random.default_rng(0).random((60, 7)):
            study.add(dict(zip(cube(6), x, strict=True)) | {"s": s}, loss(np.array(x)) + s)
        regrets.append(loss(np.array([*study.recommend(context={"s": 0.5}).config.values()])))
    assert regrets[0] < min(0.05, regrets[1] / 5)
