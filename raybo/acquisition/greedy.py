"""Many jobs from one screening: each choice shrinks the covariances by a rank-one update."""

from collections.abc import Iterator

import torch
from torch import Tensor

from raybo.acquisition.candidates import Target
from raybo.acquisition.hybrid import screened_gain
from raybo.model.posterior import Posterior

_AT_ONCE = 48


class GreedyKG:
    """Hybrid KG of C fixed rows, given that those taken so far return the posterior mean.

    A choice mostly lowers the others' worth. So a stale worth serves as an upper bound, and only
    the few highest are computed again.

    Args:
        posterior: Of one belief.
        rows: Each is observed, and is its own target. [C, D]
        log_weights: Added to each one's log worth. [C]
    """

    def __init__(
        self, posterior: Posterior, target: Target, rows: Tensor, log_weights: Tensor
    ) -> None:
        self._count, self._log_weights = len(rows), log_weights
        self._kernel, self._noises = posterior.prior.kernel, posterior.noises(rows)[:, 0]
        shared = torch.cat([target.peaks, target.rivals])
        self._rows = torch.cat([rows, shared])
        self._means = posterior.mean(self._rows)
        self._white = posterior.whitened(self._rows)
        self._taken = rows.new_zeros(0, len(self._rows))
        own, theirs = self._white[: len(rows)], self._white[len(rows) :]
        variances = self._kernel(rows[:, None], rows[:, None])[:, 0] - own.square().sum(1, True)
        self._covariances = torch.cat([variances, self._kernel(rows, shared) - own @ theirs.T], 1)
        """With itself, and then with each shared target. [C, 1 + M]"""
        self._worth = self.log_worth(torch.arange(len(rows)))
        self._stale = torch.zeros(len(rows), dtype=torch.bool)

    def log_worth(self, which: Tensor) -> Tensor:
        """Of these rows, now. [K] -> [K]"""
        covariances = self._covariances[which]
        slopes = covariances * (covariances[:, :1].clamp_min(0) + self._noises[which, None]).rsqrt()
        shared = self._means[self._count :].expand(len(which), -1)
        means = torch.cat([self._means[which, None], shared], 1)
        gain = screened_gain(means[..., None], slopes[..., None], peaks=1)[0]
        return (gain + self._log_weights[which]).nan_to_num(-1e300, neginf=-1e300)

    def best(self) -> Iterator[int]:
        """Each row's index once, the best first. Call `take` on those that are used."""
        for _ in range(self._count):
            while self._stale[index := int(self._worth.argmax())]:
                top = self._worth.topk(min(_AT_ONCE, self._count)).indices
                top = torch.cat([top[self._stale[top]], top.new_tensor([index])]).unique()
                self._worth[top], self._stale[top] = self.log_worth(top), False
            self._worth[index] = -torch.inf
            yield index

    def take(self, index: int) -> None:
        column = self._kernel(self._rows, self._rows[index, None])[:, 0]
        column = column - self._white @ self._white[index] - self._taken[:, index] @ self._taken
        shift = column * (column[index].clamp_min(0) + self._noises[index]).rsqrt()
        own, shared = shift[: self._count], shift[self._count :]
        self._covariances[:, 0] -= own.square()
        self._covariances[:, 1:].addr_(own, shared, alpha=-1)
        self._taken = torch.cat([self._taken, shift[None]])
        self._stale = self._worth > -torch.inf
