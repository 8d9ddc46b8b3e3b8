"""A fit, carried to other slices of a mode that is not the samples': later years, or new places."""

from dataclasses import replace

import numpy as np

from .._backend import NUMPY
from .._observations import Entries, observe_entries
from .._typing import Array
from ..solvers._penalty import column_norms
from .fitted import Fit
from .model import Model


def _swapped(model: Model, mode: int) -> Model:
    """The model whose samples are the slices of `mode`."""
    order = list(range(len(model.shape)))
    order[0], order[mode] = mode, 0
    structure, units = model.structure, model.units

    def penalized(j: int) -> Array:
        steps = column_norms(np.diff(model.factors[j], axis=0))
        return 1 + structure.strengths[j] * steps**2

    units = units._replace(mode=None if units.mode is None else order[units.mode])
    structure = replace(structure, units=units, order=tuple(structure.order[j] for j in order))
    # At the optimum, every mode's vector of a component bears the same penalty.
    ridge = model.ridge * penalized(0) / penalized(mode)
    factors = [model.factors[j] for j in order]
    unseen = model.unseen and [model.unseen[j] for j in order]
    offsets = [(column, order[own]) for column, own in model.offsets]
    turned = replace(model, factors=factors, ridge=ridge, structure=structure, score_basis=None)
    return replace(turned, unseen=unseen, offsets=offsets)


def moved(member: Fit, mode: int, length: int, entries: Entries) -> Fit:
    """With that mode's factor solved from some `entries`, whose samples are the fitted ones."""
    model, turned = member.model, _swapped(member.model, mode)
    columns = [np.ascontiguousarray(column) for column in entries.indices.T]
    columns[0], columns[mode] = columns[mode], columns[0]
    data = observe_entries(NUMPY, (length, *turned.shape[1:]), columns, entries.values)
    scores = turned.solve(data, turned.structure_of(data, dated=True)).scores
    weights = np.maximum(column_norms(scores), 1e-12 * model.weights)
    factors = [scores / weights if j == mode else f for j, f in enumerate(model.factors)]
    unseen = [each[:0] if j == mode else each for j, each in enumerate(model.unseen)]
    ridge = model.ridge * (model.weights / weights) ** 2
    model = replace(model, weights=weights, factors=factors, ridge=ridge, unseen=unseen)
    if (blend := member.blend) is not None:
        seasons = [
            replace(s, cycle=replace(s.cycle, start=None)) if s.cycle.mode == mode else s
            for s in blend.seasons
        ]
        blend = replace(blend, seasons=tuple(seasons))
    if (calibration := member.calibration) is not None:
        effects, empty = list(calibration.slice_effects), list(calibration.empty_slices)
        effects[mode], empty[mode] = np.full(length + 1, effects[mode][-1]), empty[mode][:0]
        calibration = replace(calibration, slice_effects=effects, empty_slices=empty, lone=None)
    return replace(member, model=model, blend=blend, calibration=calibration)
