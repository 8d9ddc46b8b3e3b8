"""Type names shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array on the host."""

Tensor: TypeAlias = Any
"""An array of any backend, on that backend's device."""

Factors: TypeAlias = list[Array]
"""One (length of the mode, rank) matrix a mode. Factors always live on the host."""

Modes: TypeAlias = Any
"""Some modes of a tensor, as a tuple in rising order."""
