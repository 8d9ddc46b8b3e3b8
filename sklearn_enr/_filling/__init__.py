"""From a fit to fills, bands and draws. Start with `apply.py`.

The `stored` classes here are kept in pickles: see docs/contributing.md before changing a field.
"""

from .adapting import Moved
from .batch import Batch
from .fitted import Filled, Fit
from .keys import Labels
from .model import Model
from .predictor import Predictor
from .structure import Structure

__all__ = ["Batch", "Filled", "Fit", "Labels", "Model", "Moved", "Predictor", "Structure"]
