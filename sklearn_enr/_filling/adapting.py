"""A model, carried to other slices of a mode that is not the samples': later years, new places."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY
from .._enr.model import Model
from .._observations import Entries, Observations, observe_entries
from .._typing import Array
from ..solvers._penalty import column_norms


class Moved(NamedTuple):
    """How a batch lies against the fit, if modes after the first have other labels."""

    samples: Array
    """Where each sample was in the fit; -1 if it is new."""
    slices: Mapping[int, Array]
    """For each mode that has other labels, this holds the same for each of its slices."""

    @property
    def mode(self) -> int:
        (mode,) = self.slices
        return mode


def _roughness_factor(model: Model, mode: int) -> Array:
    """How much smoothness raises the penalty on each unit vector of `mode`."""
    steps = column_norms(np.diff(model.factors[mode], axis=0))
    return 1 + model.structure.strengths[mode] * steps**2


def _swap(model: Model, mode: int, scores: Array) -> Model:
    """The model whose samples are the slices of `mode`, and whose `mode` holds these `scores`."""
    modes = list(range(len(model.shape)))
    modes[0], modes[mode] = mode, 0

    units = model.units
    if units.mode is not None:
        units = units._replace(mode=modes[units.mode])
    order = tuple(model.structure.order[j] for j in modes)
    factors = [scores / model.weights, *model.factors[1:]]
    unseen = [np.empty(0, int), *model.unseen[1:]]
    # At the optimum, every mode's vector of a component bears the same penalty.
    ridge = model.ridge * _roughness_factor(model, 0) / _roughness_factor(model, mode)
    return replace(
        model,
        factors=[factors[j] for j in modes],
        ridge=ridge,
        structure=replace(model.structure, units=units, order=order),
        nonnegative=tuple(sorted(modes[j] for j in model.nonnegative)),
        score_basis=None,
        unseen=[unseen[j] for j in modes] if model.unseen else (),
        offsets=[(column, modes[own]) for column, own in model.offsets],
    )


def _observe(entries: Entries, shape: Sequence[int], columns: Sequence[Array]) -> Observations:
    contiguous = [np.ascontiguousarray(column) for column in columns]
    return observe_entries(NUMPY, shape, contiguous, entries.values)


def solve_rows(model: Model, mode: int, length: int, entries: Entries, scores: Array) -> Array:
    """`length` rows of a mode's factor, times the weights, from entries of samples with `scores`.

    This is the same least-squares problem as that of a sample's scores, with two modes swapped.
    """
    if mode != 0:
        model = _swap(model, mode, scores)
    columns = list(entries.indices.T)
    columns[0], columns[mode] = columns[mode], columns[0]
    data = _observe(entries, (length, *model.shape[1:]), columns)
    return model.solve(data, model.structure_of(data, dated=True))


def _sample_scores(model: Model, moved: Moved, entries: Entries) -> tuple[Array, Array]:
    """The scores of the batch's samples, and for which of them anything is known.

    A sample of the fit keeps its scores. A new one gets them from its entries in known slices.
    """
    known = moved.samples >= 0
    scores = model.with_scores()[0][moved.samples]
    in_known_slices = entries.take(moved.slices[moved.mode][entries.indices[:, moved.mode]] >= 0)
    solvable = np.bincount(in_known_slices.indices[:, 0], minlength=len(known)) > 0
    solvable &= ~known
    if solvable.any():
        columns = list(in_known_slices.indices.T)
        columns[moved.mode] = moved.slices[moved.mode][columns[moved.mode]]
        data = _observe(in_known_slices, (len(known), *model.shape[1:]), columns)
        solved = model.solve(data, model.structure_of(data, dated=True))
        scores[solvable] = solved[solvable]
    informed = known | solvable
    scores[~informed] = model.typical_scores
    return scores, informed


def adapt_model(model: Model, moved: Moved, entries: Entries) -> Model:
    """`model` with a row for each slice of the moved mode, learned from the batch's `entries`."""
    mode = moved.mode
    scores, informed = _sample_scores(model, moved, entries)
    entries = entries.take(informed[entries.indices[:, 0]])
    rows = solve_rows(model, mode, len(moved.slices[moved.mode]), entries, scores)
    if not model.ordered[mode]:
        # A known place keeps what the whole fit taught. Steps are tied together, so all are solved.
        known = moved.slices[moved.mode] >= 0
        if model.unseen:
            known &= ~np.isin(moved.slices[moved.mode], model.unseen[mode])
        rows[known] = model.factors[mode][moved.slices[moved.mode][known]] * model.weights

    weights = np.maximum(column_norms(rows), 1e-12 * model.weights)
    factors = list(model.factors)
    factors[mode] = rows / weights
    unseen = list(model.unseen)
    if unseen:
        unseen[mode] = np.empty(0, int)
    # Scores carry the weights, so the same penalty on a component is another ridge on its scores.
    ridge = model.ridge * (model.weights / weights) ** 2
    score_basis = model.score_basis
    if score_basis is not None:
        score_basis = score_basis * weights / model.weights
    return replace(
        model, weights=weights, factors=factors, ridge=ridge, unseen=unseen, score_basis=score_basis
    )
