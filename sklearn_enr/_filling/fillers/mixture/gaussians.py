"""Mixtures with one number of components, and what they say about the gaps of a row.

With precision P and mean u, the gaps m of a row x have covariance inv(P[m, m]). Let x be 0 in the
gaps, and let g = P (u - x). Their conditional mean is then inv(P[m, m]) g[m]. So a row costs a
solve of the size of its gaps, which are usually far fewer than its observations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._stored import stored
from ...._typing import Array
from .kernels import integrate
from .rows import RowBlock

# Members are worked on together until they have about this many components between them.
_COMPONENTS_AT_ONCE = 64
# Smaller log-probabilities count as this one. Arithmetic on denormal numbers is very slow.
_LEAST_LOG = -60.0


class Conditional(NamedTuple):
    """What each component makes of the rows of a block."""

    responsibilities: Array
    """The chance that a row comes from a component, by (row, member, component)."""
    means: Array
    """The means, by (gap, row, member, component)."""
    covariances: Array
    """The covariances, by (gap, gap, row, member, component)."""


@stored("gaussians")
@dataclass(frozen=True)
class Gaussians:
    """Several mixtures, the members, each fitted to a resample of the rows.

    Every array starts with the axes (member, component). Within a component, the categories are
    independent of the numbers and of each other.
    """

    shares: Array
    means: Array
    covariances: Array
    frequencies: Array
    """The frequency of every level of every category."""

    @property
    def n_members(self) -> int:
        return self.shares.shape[0]

    @property
    def n_components(self) -> int:
        return self.shares.shape[1]

    def members(self, which: slice) -> "Gaussians":
        return Gaussians(
            self.shares[which], self.means[which], self.covariances[which], self.frequencies[which]
        )

    @classmethod
    def join(cls, parts: list["Gaussians"]) -> "Gaussians":
        return cls(
            np.concatenate([part.shares for part in parts]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.covariances for part in parts]),
            np.concatenate([part.frequencies for part in parts]),
        )

    @cached_property
    def batches(self) -> list[tuple[slice, "Gaussians"]]:
        """The members, a few at a time."""
        step = max(_COMPONENTS_AT_ONCE // self.n_components, 1)
        slices = [slice(first, first + step) for first in range(0, self.n_members, step)]
        return [(which, self.members(which)) for which in slices]

    @cached_property
    def _quadratic_forms(self) -> Array:
        """The Q by (column, column, component) with [x, 1] Q [x, 1]' = -2 log(share * density)."""
        width = self.means.shape[-1]
        means = self.means.reshape(-1, width)
        covariances = self.covariances.reshape(-1, width, width)
        precisions = np.linalg.inv(covariances)
        pulls = np.einsum("cij,cj->ci", precisions, means)
        constants = np.linalg.slogdet(covariances)[1] - 2 * np.log(self.shares.ravel())

        forms = np.empty((width + 1, width + 1, len(means)))
        forms[:-1, :-1] = precisions.T
        forms[-1, :-1] = -pulls.T
        forms[:-1, -1] = -pulls.T
        forms[-1, -1] = (pulls * means).sum(axis=1) + constants
        return forms

    @cached_property
    def _log_frequencies(self) -> Array:
        return np.log(self.frequencies.reshape(self.shares.size, -1)).T

    def condition(self, block: RowBlock) -> Conditional:
        """Condition on the observed cells. This is the E step of EM, and all that filling takes."""
        forms = self._quadratic_forms
        n_rows, width = block.values.shape
        gradients = (block.values @ forms.reshape(width, -1)).reshape(n_rows, width, -1)
        n_gaps = len(block.gaps)
        means = np.empty((n_gaps, n_rows, self.shares.size))
        covariances = np.empty((n_gaps, *means.shape))
        deviances = integrate(forms, block.values, gradients, block.gaps, means, covariances)
        logs = block.indicators @ self._log_frequencies - deviances / 2

        by_member = (n_rows, *self.shares.shape)
        logs = logs.reshape(by_member)
        logs -= logs.max(axis=-1, keepdims=True)
        responsibilities = np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
        responsibilities /= responsibilities.sum(axis=-1, keepdims=True)
        return Conditional(
            responsibilities,
            means.reshape(n_gaps, *by_member),
            covariances.reshape(n_gaps, n_gaps, *by_member),
        )
