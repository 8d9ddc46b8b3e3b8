"""Running a predictor over an input's samples, batch by batch."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import NUMPY
from .._filling import Batch, Predictor
from .._filling.moving import moved
from .._filling.predictor import mean
from .._inputs.arrays.tensors import LazyInput, TensorInput
from .._inputs.layout import LaidOutInput
from .._observations import Entries
from .._threads import use_threads
from .._typing import Array, Tensor
from .base import ENRBase
from .long_gaps import GapLimit


def _on_samples(
    function: Callable[[Batch], Tensor], threads: tuple[Any, ...], values: Tensor, **rest: Any
) -> Tensor:
    with use_threads(*threads):
        return function(Batch(values, **rest))


class Batched(ENRBase):
    """Results come back in the caller's layout."""

    output: str

    def _threads(self, source: TensorInput) -> tuple[int | None, float]:
        """For `use_threads`. A few samples get the same arithmetic as those of the fit did."""
        fitted = math.prod(self._model.shape)
        return self.n_threads, max(math.prod(source.shape), fitted)

    def _predictor_for(self, source: TensorInput) -> Predictor:
        """The fitted one, unless `source` is a panel with other labels in a mode but the first."""
        if source.moved is None:
            return self._predictor
        (mode, fitted), (indices, values) = source.moved[:2], source.entries()
        indices[:, 0] = fitted[indices[:, 0]]
        entries = Entries(indices, values.astype(float), np.ones(len(values))).take(
            indices[:, 0] >= 0
        )
        with use_threads(*self._threads(source)):
            members = [moved(m, mode, source.shape[mode], entries) for m in self._predictor.members]
            if not self._model.ordered[mode]:
                members = [member.relearned(source.dense()) for member in members]
        return replace(self._predictor, members=tuple(members))

    def _gap_limit(self, source: TensorInput) -> GapLimit | None:
        given = vars(self).get("max_gap")
        return None if given is None else GapLimit.of(given, self._model.ordered, source.clocks())

    def _on_batches(
        self, source: TensorInput, function: Callable[[Batch], Tensor], whole: bool = False
    ) -> tuple[Callable[[Tensor], Tensor], bool]:
        """`function` as one of plain samples, and whether it needs all of them together."""
        structures = [member.model.structure for member in self._predictor.members]
        # An order that was only found must not pull a whole Dask array onto one worker.
        lazy, dated = isinstance(source, LazyInput), source.mode_orders()[0] == "time"
        together = whole or any(s.ordered[0] and not (s.order_found and lazy) for s in structures)
        clocks = {mode: clock for mode, clock in source.clocks().items() if mode or together}
        given = {"backend": self._backend_for(source.origin[0]), "dated": dated, "clocks": clocks}
        return partial(_on_samples, function, self._threads(source), **given), together

    def _map(
        self,
        source: TensorInput,
        function: Callable[[Batch], Tensor],
        copies: int | None = None,
        fills: bool = False,
        whole: bool = False,
    ) -> Any:
        """`function` of each batch of samples, in the caller's container.

        It gives a number for each cell, or so many `copies` on axis 1, which come back as a list.
        If they are `fills`, gaps beyond `max_gap` stay open. `whole` asks for a single batch.
        """
        if limit := self._gap_limit(source) if fills else None:
            function = partial(limit.applied, function)
        task, together = self._on_batches(
            source, function, whole or (limit is not None and limit.mode == 0)
        )
        result = source.map_cells(task, [copies] if copies else [], together)
        wrap = source.container.wrap
        return [wrap(result[:, k]) for k in range(copies)] if copies else wrap(result)

    def _scores(self, source: TensorInput, predictor: Predictor) -> Tensor:
        if source.dense() is None and not isinstance(source, LazyInput):
            with use_threads(*self._threads(source)):
                scores = predictor.members[0].scores(source.observe(self._backend_for(NUMPY)))
        else:
            task, together = self._on_batches(source, partial(predictor.output, "scores"))
            scores = source.map_samples(task, (self.rank_,), together)
        if source.layout is not None:
            scores = source.layout.by_axis(predictor.members[0].model.with_scores(scores))[0]
        return scores.astype(source.dtype, copy=False) if source.owner == NUMPY else scores

    def _at_rows(self, source: LaidOutInput, predictor: Predictor) -> Array:
        """The output for a mostly empty panel, at a cost that follows its rows."""
        values, fills = source.flat.values, self.output == "completed"
        wanted = np.argwhere(np.isnan(values) | (not fills))
        with use_threads(*self._threads(source)):
            given = source.observe(self._backend_for(NUMPY)), False, source.cells(wanted), fills
            result = values.copy()
            result[tuple(wanted.T)] = mean(member.at_gaps(*given) for member in predictor.members)
        return result.reshape(source.given_shape)
