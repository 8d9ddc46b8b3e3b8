"""A checked input: its numbers, the description of its axes, and the caller's container."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backend import NUMPY, Backend
from ..._filling.adapting import Moved
from ..._filling.apply import OnSamples
from ..._filling.categories import Categories
from ..._filling.clock import Clock
from ..._filling.groups import Groups
from ..._filling.screening import Screen
from ..._observations import Observations
from ..._search.task import LabelKind
from ..._typing import Array, Tensor
from ..axes import Axes
from ..labels.mode import Mode, modes_of_axes
from ..layout import Layout
from ..storage import DenseStorage, LazyStorage, SparseStorage, Storage
from ..storage.scattering import map_and_gather, scatter
from ..storage.slabs import Slab
from ..tables.roles import Roles
from .containers import Container, Fetched
from .numbers import check_fits_in_memory


@dataclass(frozen=True, eq=False)
class TensorInput:
    """A tensor with gaps, ready to be fitted or filled. It never changes once it is made."""

    storage: Storage
    axes: Axes
    container: Container
    """The container puts results back into the caller's form."""
    given_shape: tuple[int, ...]
    """The caller's shape. That of the tensor is `shape`."""
    before_layout: "TensorInput | None" = None
    """The input that the layout was applied to, if there is a layout."""

    @classmethod
    def of_array(cls, values: Tensor, **described: Any) -> "TensorInput":
        """Make an input of floats with NaN in their gaps. Keywords set the fields of its `Axes`."""
        container = Container(values)
        axes = replace(Axes.of(container, values.ndim), **described)
        return cls(DenseStorage(values), axes, container, tuple(values.shape))

    # The numbers

    @property
    def shape(self) -> tuple[int, ...]:
        return self.storage.shape

    @property
    def dtype(self) -> np.dtype:
        return self.storage.dtype

    @property
    def owner(self) -> Backend:
        """The backend that holds the numbers."""
        return self.storage.owner

    @property
    def origin(self) -> tuple[Backend, str]:
        """The backend and the type that results are to have."""
        if isinstance(self.container, Fetched):
            return self.container.home, self.container.dtype_name
        return self.owner, self.storage.dtype_name

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.storage, LazyStorage)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.storage, SparseStorage)

    @property
    def is_sparse_panel(self) -> bool:
        """Whether this is a table whose panel is mostly empty, and so is held as its entries."""
        return self.is_sparse and self.layout is not None

    @property
    def values(self) -> Tensor:
        """The array of an input that is known to be dense."""
        assert isinstance(self.storage, DenseStorage)
        return self.storage.values

    @property
    def slab(self) -> Slab | None:
        """The samples of a Dask array that a fit can learn from in the client, if there are any."""
        if isinstance(self.storage, LazyStorage):
            return self.storage.slab
        return None

    def dense(self) -> Tensor | None:
        """Return the whole tensor, if it is held as one array in memory."""
        return self.storage.dense()

    def entries(self) -> tuple[Tensor, Tensor]:
        """Return the (n, order) indices and the values of the observed entries."""
        return self.storage.entries()

    def given_cells(self) -> tuple[Array, Array]:
        """Return the place in a panel of each cell of the caller's table, and the cell's value."""
        assert self.layout is not None
        values = self.flat.values
        indices = np.indices(values.shape).reshape(values.ndim, -1).T
        return self.layout.cells(indices), values.ravel()

    def observe(self, backend: Backend) -> Observations:
        """Return the observed entries, on `backend`."""
        return self.storage.observe(backend)

    def empty_samples(self) -> Array:
        """Return the caller's samples with nothing observed, if that is known without computing."""
        empty = self.storage.empty_samples()
        if self.layout is None or self.layout.axis > 0:
            return empty
        return np.intersect1d(empty, self.layout.codes[0])

    def check_dense_result(self) -> None:
        """Refuse a sparse array now, if a result of its shape cannot be held."""
        if self.flat.is_sparse:
            check_fits_in_memory(self.shape)

    def map_samples(
        self, function: OnSamples, trailing_shape: Sequence[int], together: bool
    ) -> Tensor:
        """Apply `function` to batches of samples with NaN in their gaps, or to all `together`."""
        self.check_dense_result()
        return self.storage.map_samples(function, trailing_shape, self._together(together))

    def map_cells(self, function: OnSamples, copies: Sequence[int], together: bool) -> Tensor:
        """Map a `function` that gives `copies` of each cell, and arrange them as the caller did."""
        trailing_shape = (*copies, *self.given_shape[1:])
        if self.layout is None:
            return self.map_samples(function, trailing_shape, together)
        together = self._together(together)
        flat = self.flat.storage
        result = map_and_gather(function, copies, together, self.storage, flat, self.layout)
        return result.reshape(len(result), *trailing_shape)

    def _together(self, together: bool) -> bool:
        """Series in memory whose dates lie along a later axis are always mapped together."""
        has_later_dates = self.layout is not None and self.layout.axis > 0
        return together or (has_later_dates and not self.is_lazy)

    # The axes

    @property
    def layout(self) -> Layout | None:
        return self.axes.layout

    @property
    def roles(self) -> Roles | None:
        return self.axes.roles

    @property
    def moved(self) -> Moved | None:
        return self.axes.moved

    def mode_orders(self) -> list[LabelKind]:
        return list(self.axes.kinds)

    def clocks(self) -> Mapping[int, Clock]:
        return self.axes.clocks

    def categories(self) -> Categories | None:
        return self.axes.categories

    def groups(self) -> Groups | None:
        return self.axes.groups

    def present(self) -> Array | None:
        return self.axes.present

    def modes(self) -> list[Mode]:
        """Return the name and the labels of each mode of the tensor."""
        by_axis = modes_of_axes(self.axes.names, self.axes.labels, self.flat.shape)
        if self.layout is None:
            return by_axis
        return self.layout.modes_from(by_axis)

    def labels_at(self, mode: int, places: Array) -> Any:
        """Return the caller's own labels of these slices of a mode, or else their positions."""
        axis = mode
        layout = self.layout
        if layout is not None and mode >= layout.axis:
            key = mode - layout.axis
            axis = max(mode - len(layout.modes) + 1, layout.axis)
            if key < len(layout.modes):
                # Any of the caller's slices that lies at a place has its label.
                rows = np.zeros(layout.modes[key].length, int)
                rows[layout.codes[key]] = np.arange(len(layout.codes[key]))
                places = rows[places]
                if self.axes.key_columns:
                    return self.axes.key_columns[key].take(places)
        index = self.container.indexes(len(self.axes.names))[axis]
        return places if index is None else index[places]

    # Other inputs that are made from this one

    @property
    def flat(self) -> "TensorInput":
        """This input in the caller's own arrangement, with no layout."""
        return self.before_layout or self

    def with_axes(self, **changes: Any) -> "TensorInput":
        """Return this input with other values for some fields of its `Axes`."""
        return replace(self, axes=replace(self.axes, **changes))

    def as_fitted(self) -> "TensorInput":
        """Return this input for a fit that has taken over its labels, so that none is new."""
        return self.with_axes(moved=None)

    def laid_out(self, layout: Layout, clocks: Sequence[Clock | None]) -> "TensorInput":
        """Return the tensor that `layout` makes. Its own modes have these `clocks`."""
        storage = scatter(self.storage, layout)
        axes = self.axes.laid_out(layout, clocks)
        if isinstance(storage, SparseStorage):
            # Only the CP model works on entries, and it uses no categories.
            axes = replace(axes, categories=None)
        else:
            present = layout.present(len(self.shape))
            axes = replace(axes, categories=layout.scatter(axes.categories), present=present)
        return replace(self, storage=storage, axes=axes, before_layout=self)

    def on_host(self) -> "TensorInput":
        """Return this input in host memory. Its container takes results back to their backend."""
        if self.owner == NUMPY:
            return self
        storage = DenseStorage(self.owner.fetch(self.values))
        container = Fetched(self.container.original, *self.origin)
        return replace(self, storage=storage, container=container)

    def screened(self, screen: Screen) -> "TensorInput":
        """Return this input without the entries that cannot be readings."""
        return replace(self, storage=self.storage.screened(screen))

    def densified(self) -> "TensorInput":
        """Return a sparse input as a dense one, and any other as it is."""
        if not isinstance(self.storage, SparseStorage):
            return self
        return replace(self, storage=DenseStorage(self.storage.densified()))

    def of_slab(self) -> "TensorInput":
        """Return the `slab` as an input in memory, which is described as the whole array is."""
        slab = self.slab
        assert slab is not None
        present = self.present()
        if present is not None and len(present) > 1:
            present = present[slab.samples]
        clocks = slab.clocks(self.clocks())
        return self.of_array(slab.values, kinds=self.axes.kinds, clocks=clocks, present=present)

    def with_overlap(self, n_samples: int) -> "TensorInput":
        """Return a lazy input whose slabs see at least so many other samples on each side."""
        assert isinstance(self.storage, LazyStorage)
        return replace(self, storage=replace(self.storage, least_overlap=n_samples))
