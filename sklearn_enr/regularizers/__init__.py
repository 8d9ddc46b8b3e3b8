"""Penalties on the Euclidean norms of a CP model's vectors."""

from ._base import Regularizer
from ._powers import Asymmetric, ModePowers, Symmetric

__all__ = ["Asymmetric", "ModePowers", "Regularizer", "Symmetric"]

# Pickles name this module, so that they keep loading when files move.
for _strategy in (Asymmetric, ModePowers, Symmetric):
    _strategy.__module__ = __name__
