"""A table as a container, of which only some columns hold the tensor's values."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._filling.categories import Categories
from ..._typing import Array, Tensor
from ..arrays.containers import Container, FrameContainer
from ..arrays.numbers import to_floats
from .categories import CategoryColumns
from .columns import Table
from .grouping import GroupedRows
from .writing import with_columns, with_numbers


class TableContainer(Container):
    """A table whose contents are the columns at some `positions`."""

    def __init__(
        self,
        table: Table,
        positions: Sequence[int],
        missing_values: Any,
        rows: Any,
        name: Any,
        categories: CategoryColumns | None,
        grouped: GroupedRows | None = None,
    ) -> None:
        super().__init__(table.original)
        self.table = table
        self.rows = rows
        self.name = name
        self.categories = categories
        self.grouped = grouped
        self.sources = [table.columns[position] for position in positions]
        self.floats = [
            to_floats(
                source.for_numpy,
                missing_values,
                f"Column {source.name!r} of X",
            )
            for source in self.sources
        ]

    @property
    def contents(self) -> Any:
        return np.stack(self.floats, 1) if self.floats else np.empty((len(self.original), 0))

    def category_codes(self) -> Categories | None:
        return None if self.categories is None else self.categories.coded

    def names(self, order: int) -> list[str | None]:
        return [None if self.name is None else str(self.name), *super().names(order - 1)]

    def indexes(self, order: int) -> list[Any]:
        names = np.fromiter((source.name for source in self.sources), object)
        return [self.rows, names] if order == 2 else [self.rows, *super().indexes(order - 1)]

    def wrap(self, result: Tensor, codes: Array | None = None, traits: Array | None = None) -> Any:
        """Put a result back among the other columns.

        The gaps of the categories take any `codes`, and those of each group take any `traits`.
        """
        changed = {}
        for source, before, after in zip(self.sources, self.floats, result.T, strict=True):
            if source.position is not None and not np.array_equal(before, after):
                changed[source.position] = with_numbers(source, before, after)
        if traits is not None and self.grouped is not None:
            changed.update(self.grouped.filled(traits))
        if codes is not None and self.categories is not None:
            if self.grouped is not None:
                codes = self.grouped.with_one_level(codes)
            changed.update(self.categories.filled(codes))
        return with_columns(self.table, changed)

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        if self.table.foreign is None:
            return FrameContainer(self.original).wrap_scores(scores, columns)
        library = nw.get_native_namespace(self.table.foreign)
        return nw.from_dict(dict(zip(columns, scores.T, strict=True)), backend=library).to_native()
