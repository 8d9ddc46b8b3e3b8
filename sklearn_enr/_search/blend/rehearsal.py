"""The steps of `transform`, run on the data without the validation entries of one split.

A blend is judged only by what comes out of a `Rehearsal`, which is the finished fill. So any step
that `Filled` takes is validated, and no other code has to imitate it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import _tuning as tuning
from ..._backend import backend_of, find_gaps
from ..._enr.model import Model
from ..._enr.units import standardized
from ..._filling import Batch, Filled, Member
from ..._filling.blend import Blend
from ..._filling.fillers import FillerInput
from ..._filling.root import Root
from ..._observations import Entries
from ..._observations.folds import without_folds
from ..._typing import Array, Tensor
from ..splits import Split
from ..task import Task


def beside_fillers(model: Model) -> Model:
    """Return the model as a blend uses it, both in validation and afterwards."""
    if any(model.ordered):
        return replace(model, tol=tuning.SHARED_SCORE_SLACK * model.tol)
    return model


@dataclass(frozen=True)
class Rehearsal:
    """A split's model, applied to some samples in which the split's entries are hidden."""

    filled: Filled
    entries: Entries
    """The hidden validation entries, in the data's units and indexed among those samples."""

    @classmethod
    def of(cls, task: Task, split: Split, samples: Array) -> "Rehearsal":
        """Hide the entries of a `split`, all of which must lie within the sorted `samples`."""
        values = without_folds(task.take(samples), [split.fold], task.data.shape, samples)
        categories = task.categories
        if categories is not None:
            categories = categories.take(samples)
        batch = Batch(
            values=values,
            backend=backend_of(values),
            # The fit has settled the order of these samples, so they need not show it again.
            dated=True,
            clocks=task.clocks,
            categories=categories,
            places=samples if task.named_samples else None,
            groups=None if task.groups is None else task.groups.take(samples),
        )
        indices = split.entries.indices.copy()
        indices[:, 0] = samples.searchsorted(indices[:, 0])
        filled = Member(beside_fillers(split.model)).fill(batch)
        return cls(filled, split.entries._replace(indices=indices))

    def at_entries(self, tensor: Tensor) -> Array:
        backend = backend_of(tensor)
        return backend.fetch(tensor[tuple(map(backend.send, self.entries.indices.T))])

    @cached_property
    def _is_validated(self) -> Array:
        """A tensor that is true at the validation entries."""
        is_validated = np.zeros(self.filled.batch.values.shape, bool)
        is_validated[tuple(self.entries.indices.T)] = True
        return is_validated

    @cached_property
    def among_gaps(self) -> Tensor:
        """The position of each validation entry in the list of all the gaps."""
        backend = self.filled.batch.backend
        gaps = find_gaps(self.filled.member.model.known(self.filled.batch.values))
        cells = np.ravel_multi_index(tuple(self.entries.indices.T), gaps.shape)
        places = backend.xp.where(gaps.reshape(-1))[0]
        return backend.xp.searchsorted(places, backend.send(cells))

    def filler_input(self, root: Root) -> FillerInput:
        return replace(self.filled.filler_input_on(root), wanted=self._is_validated)

    def truth(self, root: Root) -> Array:
        """Return the validation entries on the scale that the fillers work on."""
        rooted = root.forward(self.entries.values, self.entries.indices)
        return standardized(self.entries._replace(values=rooted), self.filled.structure.units)

    def predict(self, blend: Blend, data: FillerInput, by_filler: Mapping[str, Tensor]) -> Array:
        """Return the finished fills of the validation entries, given each filler's of the gaps."""
        return self.at_entries(self.filled.finish(blend, data, by_filler))
