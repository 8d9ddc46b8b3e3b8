"""Where the rows of a key lie among the labels of a fit."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .bands.surroundings import depth


class Placement(NamedTuple):
    """Entry i has label `codes[i]`, whose row in the fitted factor is in `positions`; -1 if new."""

    codes: Array
    positions: Array
    line: tuple[Array, Array] | None = None
    """The fitted labels and these as numbers, if a new label has a place between the others."""

    @property
    def slices(self) -> Array:
        """The position of each entry's label."""
        return self.positions[self.codes]

    def rows(self, factor: Array, ordered: bool) -> Array:
        """Return a row for each label. A new one gets the mean, or is interpolated if `ordered`."""
        rows = factor[self.positions]
        new = self.positions < 0
        if ordered and self.line is not None:
            place = np.interp(self.line[1][new], self.line[0], np.arange(len(factor)))
            below = np.floor(place).astype(int)
            above = np.ceil(place).astype(int)
            rows[new] = factor[below] + (place - below)[:, None] * (factor[above] - factor[below])
        else:
            rows[new] = factor.mean(axis=0)
        return rows

    def steps(self, observed: Array, ordered: bool) -> Array:
        """Return how far each entry is from the slices that are `observed`.

        An entry with no place is infinitely far. Observed slices on both sides make an entry nearer
        than one would.
        """
        steps = np.full(len(self.positions), np.inf)
        if ordered and len(observed) > 1:
            line, places = self.line or (np.arange(len(observed)), self.positions)
            ends = np.r_[-np.inf, line[observed], np.inf]
            after = np.searchsorted(ends, places)
            steps = depth(places - ends[after - 1], ends[after] - places) / 2
            steps /= np.median(np.diff(line)) or 1
            if self.line is None:
                steps[self.positions < 0] = np.inf
        return np.where(np.append(observed, False)[self.positions], 0, steps)[self.codes]
