"""What every kind of storage can do. A storage holds numbers, and knows nothing of labels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..._backend import NUMPY, Backend
from ..._filling.apply import OnSamples
from ..._filling.screening import Screen, SetAside
from ..._observations import Observations
from ..._threads import chunks
from ..._typing import Array, Tensor

# A batch has about this many cells, which bounds the working memory.
_BATCH_CELLS = 2**19
# Each batch repeats a set-up that grows with the other modes. So large samples still come so many
# at a time, or a quarter of them, up to the second number of cells.
_BATCH_SAMPLES = 256
_MOST_BATCH_CELLS = 2**25


def sample_batches(shape: Sequence[int], together: bool) -> list[slice]:
    """Split the samples into batches, or keep them all `together` in one."""
    n_samples = shape[0]
    if together:
        return [slice(0, n_samples)]
    cells = math.prod(shape[1:])
    when_large = min(math.ceil(n_samples / 4), _BATCH_SAMPLES, _MOST_BATCH_CELLS // cells)
    return list(chunks(n_samples, max(_BATCH_CELLS // cells, when_large, 1)))


class Storage(ABC):
    """The checked numbers of a tensor with gaps. Its samples lie along mode 0."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def dtype_name(self) -> str:
        """The name of the type on its own backend, which may have types that NumPy lacks."""
        return self.dtype.name

    @property
    def owner(self) -> Backend:
        """The backend that holds the numbers."""
        return NUMPY

    def dense(self) -> Tensor | None:
        """Return the whole tensor, if it is held as one array in memory."""
        return None

    @abstractmethod
    def entries(self) -> tuple[Tensor, Tensor]:
        """Return the (n, order) indices and the values of the observed entries."""

    @abstractmethod
    def observe(self, backend: Backend) -> Observations:
        """Return the observed entries, on `backend`."""

    @abstractmethod
    def set_aside(self, screen: Screen) -> SetAside:
        """Return the entries that cannot be readings, as far as is known without computing."""

    @abstractmethod
    def screened(self, screen: Screen) -> "Storage":
        """Return the storage without those entries, for `entries` and `observe`."""

    @abstractmethod
    def empty_samples(self) -> Array:
        """Return the samples with nothing observed, as far as is known without computing."""

    @abstractmethod
    def map_samples(
        self, function: OnSamples, trailing_shape: Sequence[int], together: bool
    ) -> Tensor:
        """Apply `function` to batches of samples with NaN in their gaps, or to all `together`."""


class MemoryStorage(Storage):
    """Storage in this process, from which any samples can be had at once."""

    @abstractmethod
    def samples(self, rows: slice) -> Tensor:
        """Return some consecutive samples as an array, with NaN in their gaps."""

    def map_samples(
        self, function: OnSamples, trailing_shape: Sequence[int], together: bool
    ) -> Tensor:
        results = []
        for rows in sample_batches(self.shape, together):
            result = function(self.samples(rows), rows)
            result = self.owner.deliver(result, self.dtype_name)
            results.append(result.reshape(rows.stop - rows.start, *trailing_shape))
        if len(results) == 1:
            return results[0]
        return self.owner.xp.concatenate(results)
