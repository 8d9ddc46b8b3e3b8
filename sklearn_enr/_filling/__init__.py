"""From a fit to fills, bands and draws. Start with `apply.py`.

The `stored` classes here are kept in pickles: see docs/contributing.md before changing a field.
"""

from .adapting import Moved
from .batch import Batch
from .member import Filled, Member
from .placement import Placement
from .predictor import Predictor

__all__ = ["Batch", "Filled", "Member", "Moved", "Placement", "Predictor"]
