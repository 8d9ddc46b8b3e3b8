"""The few operations that touch data, for each way of holding them."""

from .base import Block, Observations, Units
from .cp import model_at, model_tensor
from .dense import Dense
from .factory import observe_entries, observe_tensor
from .folds import Entries, Fold
from .loss import SQUARED, Loss
from .partitioned import Partitioned

__all__ = [
    "SQUARED",
    "Block",
    "Dense",
    "Entries",
    "Fold",
    "Loss",
    "Observations",
    "Partitioned",
    "Units",
    "model_at",
    "model_tensor",
    "observe_entries",
    "observe_tensor",
]
