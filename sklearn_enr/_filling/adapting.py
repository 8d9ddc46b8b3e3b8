"""A model, carried to other slices of a mode that is not the samples': later years, new places."""

from typing import NamedTuple

from .._typing import Array


class Moved(NamedTuple):
    """How a batch lies against the fit, if one of its modes after the first has other labels."""

    mode: int
    samples: Array
    """Where each sample was in the fit; -1 if it is new."""
    slices: Array
    """The same for each slice of `mode`."""
