"""The CP model, the field, interpolation, their blend, and its bands.

The dataclasses here are stored in pickles: see docs/contributing.md before changing a field.
"""

from .fitted import Batch, Fit
from .keys import Labels
from .model import Model, Solved
from .predictor import Predictor
from .structure import Structure

__all__ = ["Batch", "Fit", "Labels", "Model", "Predictor", "Solved", "Structure"]
