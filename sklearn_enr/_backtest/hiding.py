"""Choosing the cells to hide."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._typing import Array
from .._validation import GapShape
from .cells import Cells


def choose_hidden(cells: Cells, n_repeats: int, seed: int) -> list[Array]:
    """Return a mask of observed cells for each repeat, in the shape of the real gaps."""
    for shape in (_gap_shape(cells, seed), GapShape((1,) * len(cells.source.shape))):
        # Scattered cells stand in if no copy of the real gaps can be hidden.
        masks = list(islice(_masks(cells, shape, n_repeats, seed), n_repeats))
        if masks:
            return masks
    raise ValueError(
        f"X has too few observed entries to hide any: {cells.data.count}. Each variable with "
        "gaps needs several."
    )


def _gap_shape(cells: Cells, seed: int) -> GapShape:
    source = cells.source
    if source.is_sparse_panel:
        # Nearly all the holes of such a panel are rows that do not exist. Its gaps are the table's.
        return GapShape.of(source.flat.observe(NUMPY), [True, False], 1, seed)
    present = source.present()
    present = ~cells.land if present is None else present & ~cells.land
    modes = cells.modes
    return GapShape.of(cells.data, modes.ordered, modes.variables, seed, present=present)


def _masks(cells: Cells, shape: GapShape, n_repeats: int, seed: int) -> Iterator[Array]:
    """Yield the mask of each fold that hides something."""
    candidates = _in_variables_with_gaps(cells)
    if cells.source.is_sparse_panel:
        indices = np.argwhere(candidates)
        lengths = candidates.shape
    else:
        indices = cells.indices(candidates)
        lengths = cells.source.shape

    share = tuning.VALIDATION_SHARE
    if not shape.scattered:
        share *= _evenness(cells)

    # The folds of one seed share no scattered cell, and together they hold them all.
    n_folds = round(1 / tuning.VALIDATION_SHARE)
    for number in range(n_repeats + n_folds):
        fold = shape.fold(seed + number // n_folds, share, number % n_folds)
        hidden = np.zeros_like(candidates)
        hidden[candidates] = fold.contains(indices, lengths)
        hidden = _leaving_evidence(cells, hidden)
        if hidden.any():
            yield hidden


def _evenness(cells: Cells) -> float:
    """Return the share of the readings that the gaps are spread over. It is 1 if they are even.

    Copied gaps stay in their variable. If one of ten variables had them all, hiding a tenth of all
    the readings would leave nothing of it.
    """
    n_variables = cells.variables.max() + 1
    n_readings = np.bincount(cells.variables[cells.observed], minlength=n_variables)
    n_gaps = np.bincount(cells.variables[cells.gaps], minlength=n_variables)
    rates = n_gaps / np.maximum(n_readings + n_gaps, 1)
    mean_square = np.average(rates**2, weights=n_readings)
    if not mean_square:
        return 1.0
    return float(np.average(rates, weights=n_readings) ** 2 / mean_square)


def _in_variables_with_gaps(cells: Cells) -> Array:
    """Mark the readings of the variables that have gaps, or of all if none has.

    A complete variable helps to fill every real gap, so it must help with the hidden cells too.
    """
    if not cells.gaps.any():
        return cells.readings
    return cells.readings & np.isin(cells.variables, cells.variables[cells.gaps])


def _leaving_evidence(cells: Cells, hidden: Array) -> Array:
    """Show again any variable, column, series or place on a map that would be hidden whole.

    Whole series stay hidden if some series is really empty, since that is then a gap to copy. The
    same goes for columns.
    """
    groupings = [cells.variables, cells.places[-1]]
    if cells.modes.time is not None:
        groupings.append(cells.series)
    for groups in groupings:
        none_is_empty = np.isin(groups[cells.gaps], groups[cells.observed]).all()
        if none_is_empty:
            hidden = hidden & np.isin(groups, groups[cells.observed & ~hidden])
    if cells.are_maps and len(hidden) > 1:
        # A place that no map showed would be taken for land.
        hidden = hidden & (cells.observed & ~hidden).any(axis=0)
    return hidden
