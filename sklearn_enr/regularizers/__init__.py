"""Penalties on the Euclidean norms of a CP model's vectors."""

from ._base import Regularizer
from ._powers import Asymmetric, ModePowers, Symmetric

__all__ = ["Asymmetric", "ModePowers", "Regularizer", "Symmetric"]
