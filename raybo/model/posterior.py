"""An immutable Gaussian-process posterior on plain tensors."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from raybo.model.kernels import Covariance


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, after adding the least jitter that it takes. [..., q, q]"""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return factor
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    size = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1).clamp_min(1e-3)
    jitter = torch.zeros_like(size)
    for exponent in range(-10, 2):
        jitter = torch.where(failed > 0, size * 10.0**exponent, jitter)
        factor, failed = torch.linalg.cholesky_ex(matrix + jitter[..., None, None] * eye)
        if not failed.any():
            return factor
    raise torch.linalg.LinAlgError("a covariance matrix is not finite")


@dataclass(frozen=True)
class Posterior:
    """The belief after `rows` were observed. With fantasies it has F means and one covariance."""

    kernel: Covariance
    constant: float
    noise: float
    """The variance of a future observation's noise."""
    rows: Tensor
    """[n, D]"""
    factor: Tensor
    """L, the Cholesky factor of the observations' covariance. [n, n]"""
    weights: Tensor
    """The inverse of that covariance, times the values less the constant. [n, F]"""

    @classmethod
    def of(
        cls,
        kernel: Covariance,
        constant: float,
        noise: float,
        rows: Tensor,
        values: Tensor,
        noises: Tensor,
    ) -> Self:
        """Condition the prior on `values` [n], with noise variances `noises` [n]."""
        factor = cholesky(kernel(rows, rows) + noises.diag())
        weights = torch.cholesky_solve((values - constant)[:, None], factor)
        return cls(kernel, constant, noise, rows, factor, weights)

    def means(self, rows: Tensor) -> Tensor:
        """[..., D] -> [..., F]"""
        return self.constant + self.kernel(rows, self.rows) @ self.weights

    def mean(self, rows: Tensor) -> Tensor:
        """Averaged over fantasies. [..., D] -> [...]"""
        return self.means(rows).mean(-1)

    def variance(self, rows: Tensor) -> Tensor:
        """Without noise. [..., D] -> [...]"""
        alone = rows.unsqueeze(-2)
        explained = self._solve(self.kernel(rows, self.rows)).square().sum(-1)
        return (self.kernel(alone, alone)[..., 0, 0] - explained).clamp_min(1e-14)

    def update(self, observed: Tensor, own: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        """How targets' means would move: to `mean + slope · Z`, with Z standard normal in R^q.

        Z_j is the surprise of observation j, given those before it. Thesis, 3.2.5.
        A row that repeats an earlier one is the same observation, and moves nothing.

        Args:
            observed: Rows to observe together, for each of C candidates. [C, q, D]
            own: Targets that differ between candidates. [C, J, D]
            shared: Targets common to all. [M, D]

        Returns:
            The means [C, J + M, F] and slopes [C, J + M, q].
        """
        count, q = observed.shape[:2]
        mine = torch.cat([observed, own], 1)
        to_data, to_observed = self.kernel(mine, self.rows), self.kernel(mine, observed)
        solved = self._solve(self._solve(to_data[:, :q]), transposed=True).mT
        covariance = to_observed - to_data @ solved
        means, cross = to_data[:, q:] @ self.weights, covariance[:, q:]
        if len(shared):
            to_data = self.kernel(shared, self.rows)
            flat = self.kernel(observed.flatten(0, 1), shared).unflatten(0, (count, q))
            cross = torch.cat([cross, (flat - solved.mT @ to_data.T).mT], 1)
            means = torch.cat([means, (to_data @ self.weights).expand(count, -1, -1)], 1)
        if q == 1:
            slopes = cross * (covariance[:, :1].clamp_min(0) + self.noise).rsqrt()
        else:
            same = (observed.unsqueeze(1) == observed.unsqueeze(2)).all(-1)
            first = ~same.tril(-1).any(-1).unsqueeze(1)
            among = covariance[:, :q] * (first & first.mT) + self.noise * _eye_like(observed, q)
            slopes = solve_triangular(cholesky(among).mT, cross * first, upper=True, left=False)
        return self.constant + means, slopes

    def fantasize(self, rows: Tensor, surprises: Tensor) -> Self:
        """The posterior once `rows` [p, D] come out at F sets of standard `surprises` [p, F].

        Zero surprises leave the mean as it is and only shrink the covariance.
        """
        below = self._solve(self.kernel(rows, self.rows))
        covariance = self.kernel(rows, rows) - below @ below.T
        corner = cholesky(covariance + self.noise * _eye_like(rows, len(rows)))
        top = torch.cat([self.factor, torch.zeros_like(below.T)], 1)
        factor = torch.cat([top, torch.cat([below, corner], 1)])
        whitened = (self.factor.T @ self.weights).expand(-1, surprises.shape[1])
        weights = solve_triangular(factor.T, torch.cat([whitened, surprises]), upper=True)
        return replace(self, rows=torch.cat([self.rows, rows]), factor=factor, weights=weights)

    def _solve(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹ v, or L⁻ᵀ v, for each v. Flattened, as a batched solve would copy L. [..., n]"""
        factor = self.factor.T if transposed else self.factor
        flat = vectors.reshape(-1, vectors.shape[-1]).T
        return solve_triangular(factor, flat, upper=transposed).T.reshape(vectors.shape)


def _eye_like(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
