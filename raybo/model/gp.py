"""The GPyTorch model, and its MAP fit."""

import logging
import math
from dataclasses import dataclass

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import NormalPrior
from scipy.optimize import minimize
from torch import Tensor

from raybo.model.frozen import freeze
from raybo.model.isolation import tensor
from raybo.model.kernels import on_log_scale, with_prior
from raybo.model.posterior import Posterior, cholesky
from raybo.space.parameters import Array

logger = logging.getLogger(__name__)

_LEAST_NOISE = 1e-9
_BOUNDS = {"raw_noise": (_LEAST_NOISE, 4.0), "raw_lengthscale": (0.01, 200.0)}
_OTHER_BOUNDS = (1e-5, 1e4)
_ALWAYS_REFIT_BELOW = 64
_REFIT_GROWTH = 1.15
_RESTART_GROWTH = 1.5


@dataclass(frozen=True)
class Data:
    """Observations, with standardised values."""

    rows: Tensor
    """[n, D]"""
    values: Tensor
    """[n]"""
    known_noise: Tensor
    """Each one's noise variance; NaN where it is to be learned. [n]"""
    real: int | None = None
    """How many come before any stand-ins, whose noise says nothing of a measurement's."""

    def __len__(self) -> int:
        return len(self.values)

    def noises(self, learned: Tensor) -> Tensor:
        return torch.where(self.known_noise.isnan(), learned, self.known_noise + _LEAST_NOISE)


@dataclass(frozen=True)
class Fit:
    """Fitted hyperparameters, and how much had been seen at the last fit and fresh start."""

    vector: Array
    seen: int
    restarted: int


class GP(gpytorch.models.ExactGP):
    """A constant mean, a kernel and learned noise. It keeps neither data nor a fit."""

    def __init__(self, kernel: Kernel, noise: float = 1e-2, noise_spread: float = 3.0) -> None:
        likelihood = GaussianLikelihood(noise_constraint=on_log_scale())
        with_prior(likelihood.noise_covar, "noise", noise, noise_spread)
        super().__init__(None, None, likelihood)
        prior = NormalPrior(tensor(0.0), tensor(3.0), validate_args=False)
        self.mean_module = gpytorch.means.ConstantMean().double()
        self.mean_module.register_prior("constant_prior", prior, lambda module: module.constant)
        self.covar_module = kernel
        self._free = list(self.parameters())
        # Every prior's log density is a parabola in the raw parameter, around where that starts.
        self._initial = torch.cat([p.detach().flatten() for p in self._free]).numpy()
        priors = {name: prior for name, _, prior, *_ in self.named_priors()}
        names = [name for name, p in self.named_parameters() for _ in range(p.numel())]
        self._spreads = np.array(
            [float(priors[f"{n.replace('raw_', '')}_prior"].scale) for n in names]
        )
        self._bounds = list(map(_bounds, names))

    def forward(self, rows: Tensor) -> gpytorch.distributions.MultivariateNormal:
        mean, covariance = self.mean_module(rows), self.covar_module(rows)
        return gpytorch.distributions.MultivariateNormal(mean, covariance)

    def load(self, vector: Array) -> None:
        pieces = tensor(vector.copy()).split([p.numel() for p in self._free])
        for parameter, piece in zip(self._free, pieces, strict=True):
            parameter.data = piece.view_as(parameter)

    def loss(self, vector: Array, data: Data) -> tuple[float, Array]:
        """The negative log posterior of the hyperparameters, up to a constant, and its gradient.

        The gradient in the covariance K is (K⁻¹ - a aᵀ) / 2 with a = K⁻¹ (y - m) (Rasmussen and
        Williams 2006), so autograd never goes through the factorisation.
        """
        self.load(vector)
        with torch.enable_grad():
            constant = self.mean_module.constant
            covariance = freeze(self.covar_module)(data.rows, data.rows)
            covariance = covariance + data.noises(self.likelihood.noise).diag()
        factor = cholesky(covariance.detach())
        residual = data.values - constant.detach()
        a = torch.cholesky_solve(residual[:, None], factor)[:, 0]
        outer = (torch.cholesky_inverse(factor) - torch.outer(a, a)) / 2
        gradients = torch.autograd.grad([covariance, constant], self._free, [outer, -a.sum()])
        gradient = torch.cat([g.flatten() for g in gradients]).numpy()
        away = (vector - self._initial) / self._spreads
        loss = float(residual @ a / 2 + factor.diagonal().log().sum()) + away @ away / 2
        return loss, gradient + away / self._spreads

    def fit(self, data: Data, last: Fit | None = None, seen: int | None = None) -> Fit:
        """Go on from the `last` fit, if `seen`, a count of results, has grown enough to matter.

        Now and then a fresh start competes, since an early fit can be a poor local optimum.
        If every start fails, the last hyperparameters stay, or else the priors' modes.
        """
        seen = len(data) if seen is None else seen
        if last is not None:
            enough = last.seen * _REFIT_GROWTH if seen >= _ALWAYS_REFIT_BELOW else last.seen + 1
            if last.seen <= seen < enough:
                return last
        found = [self._descend(last.vector, data)] if last else []
        restarted = last.restarted if last else 0
        if not any(found) or seen >= restarted * _RESTART_GROWTH:
            found.append(self._descend(self._initial, data))
            restarted = seen
        if not any(found):
            logger.warning("The model could not be fitted, so it keeps its hyperparameters.")
            return Fit(last.vector if last else self._initial, seen, restarted)
        return Fit(min(filter(None, found), key=lambda pair: pair[0])[1], seen, restarted)

    def _descend(self, start: Array, data: Data) -> tuple[float, Array] | None:
        options = {"maxfun": 60, "gtol": 0.05, "ftol": 1e-5}
        try:
            found = minimize(
                self.loss, start, (data,), "L-BFGS-B", True, bounds=self._bounds, options=options
            )
        except torch.linalg.LinAlgError:
            return None
        return (found.fun, found.x) if np.isfinite([found.fun, *found.x]).all() else None

    @torch.no_grad()
    def posterior(self, data: Data, fit: Fit) -> Posterior:
        self.load(fit.vector)
        noises = data.noises(self.likelihood.noise)
        kernel, constant = freeze(self.covar_module), float(self.mean_module.constant)
        return Posterior.of(
            kernel, constant, float(noises[: data.real].median()), data.rows, data.values, noises
        )


def _bounds(name: str) -> tuple[float | None, float | None]:
    leaf = name.rpartition(".")[2]
    if leaf == "raw_constant":
        return None, None
    low, high = _BOUNDS.get(leaf, _OTHER_BOUNDS)
    return math.log(low), math.log(high)
