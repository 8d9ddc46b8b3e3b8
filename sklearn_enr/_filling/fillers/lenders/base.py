"""How gaps that are unlike any validation entry get their fills, bands and draws.

Validation hides single readings among many, so the blend's weights do not suit the gaps of a series
that has few readings or none. Such gaps borrow from a lender.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...._typing import Array
from ..base import FillerInput


class Loan(NamedTuple):
    """What a lender has for some samples. Arrays broadcast against the values."""

    shares: Array
    """How much of each fill and band is the lender's alone, from 0 to 1."""
    fills: Array | tuple[str, ...]
    """The fills that are lent, or the names of the blend's fillers whose mean they are."""
    half_widths: Callable[[float], Array] | None = None
    """A function of the coverage. Without one, the blend's bands stay."""
    errors: Callable[[np.random.Generator], Iterator[Array]] | None = None
    """A function that simulates errors, as `Filler.draw` does. Without one, the blend does."""
    replaces: str | None = None
    """The name of the filler whose fills are replaced, if not the whole blend's."""


class Lender(ABC):
    """A source of loans. A filler of the blend may be one too."""

    @abstractmethod
    def lend(self, data: FillerInput) -> Loan | None:
        """Return the loan for these samples, or None if none of their gaps needs one."""

    def adapt(self, mode: int, data: FillerInput | None) -> "Lender | None":
        """Return the lender for other slices of `mode`, or None if it knows nothing of them."""
        return None
