"""The description of an input's axes: all that is known of it besides its numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from .._filling.adapting import Moved
from .._filling.categories import Categories
from .._filling.clock import Clock
from .._filling.groups import Groups
from .._search.task import LabelKind
from .._typing import Array
from .arrays.containers import Container
from .labels.grid import clock_of
from .layout import Layout
from .tables.columns import TableColumn
from .tables.roles import Roles


@dataclass(frozen=True, eq=False)
class Axes:
    """The names and labels of the caller's axes, and what they say about the tensor's modes.

    Axes and modes are the same, unless a `layout` spaces one axis or folds it into several modes.
    """

    names: Sequence[str | None]
    """The name of each of the caller's axes."""
    labels: Sequence[Array | None]
    """The labels along each of the caller's axes."""
    kinds: Sequence[LabelKind]
    """What the labels say about the order of each mode."""
    clocks: Mapping[int, Clock]
    """The times along each mode that has dates in rising order."""
    categories: Categories | None = None
    """A table's categories, laid out like the rows of its values."""
    groups: Groups | None = None
    """The groups that the rows or the series belong to."""
    coordinates: Sequence[str] = ()
    """The names of the coordinates of an xarray object that are the traits of those groups."""
    present: Array | None = None
    """This mask broadcasts to the tensor, and is False in cells that the caller has no row for."""
    layout: Layout | None = None
    roles: Roles | None = None
    """The roles of a table's columns."""
    key_columns: Sequence[TableColumn] = ()
    """The column or index level that each key comes from, in the order of the layout's modes."""
    moved: Moved | None = None
    """How the slices lie against those of a fit, if some modes have other labels than it had."""

    @classmethod
    def of(cls, container: Container, order: int) -> "Axes":
        """Describe the axes of a `container`, when it is read as a tensor of this `order`."""
        kinds = container.mode_orders(order)
        clocks = {}
        for axis, index in enumerate(container.indexes(order)):
            clock = clock_of(index)
            if clock is not None:
                clocks[axis] = clock
        names = container.names(order)
        return cls(names, container.labels(order), kinds, clocks, container.category_codes())

    def laid_out(self, layout: Layout, clocks: Sequence[Clock | None]) -> "Axes":
        """Describe the tensor that `layout` makes, whose modes have these `clocks`."""
        by_axis = [self.clocks.get(axis) for axis in range(len(self.names))]
        by_mode = enumerate(layout.spliced(by_axis, clocks))
        return replace(
            self,
            kinds=layout.spliced(self.kinds, [mode.kind for mode in layout.modes]),
            clocks={mode: clock for mode, clock in by_mode if clock is not None},
            layout=layout,
        )
