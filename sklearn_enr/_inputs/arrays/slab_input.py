"""The slab of a Dask array, as an input in memory that a fit can learn from."""

import numpy as np

from ..._filling.clock import Clock
from ..._search.task import LabelKind
from ..._typing import Array
from .containers import Container
from .slabs import Slab
from .tensors import DenseInput, LazyInput


class SlabInput(DenseInput):
    """It answers for its own samples what the whole array would."""

    def __init__(self, whole: LazyInput, slab: Slab) -> None:
        super().__init__(Container(slab.values), slab.values)
        self.whole = whole
        self.slab = slab

    def mode_orders(self) -> list[LabelKind]:
        return self.whole.mode_orders()

    def clocks(self, skip: int | None = None) -> dict[int, Clock]:
        return self.slab.clocks(self.whole.clocks())

    def present(self) -> Array | None:
        layout = self.whole.layout
        if layout is None or len(layout.codes[0]) == layout.modes[0].length:
            return None
        present = np.zeros(layout.modes[0].length, bool)
        present[layout.codes[0]] = True
        if layout.axis == 0:
            present = present[self.slab.samples]
        return present.reshape(layout.spliced([1] * self.axes, [len(present)]))
