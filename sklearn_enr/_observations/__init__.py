"""The few operations that touch data, for each way of holding them."""

from .base import Block, Observations
from .cp import model_at, model_tensor
from .dense import Dense
from .factory import observe_entries, observe_tensor
from .folds import Fold, Sample
from .loss import SQUARED, Loss

__all__ = [
    "SQUARED",
    "Block",
    "Dense",
    "Fold",
    "Loss",
    "Observations",
    "Sample",
    "model_at",
    "model_tensor",
    "observe_entries",
    "observe_tensor",
]
