"""The CP model, the field, interpolation, their blend, and its bands.

The dataclasses here are stored in pickles: see docs/contributing.md before changing a field.
"""

from .cp import Model, Solved
from .keys import Labels
from .member import Batch, Member
from .predictor import Predictor
from .structure import Structure

__all__ = ["Batch", "Labels", "Member", "Model", "Predictor", "Solved", "Structure"]
