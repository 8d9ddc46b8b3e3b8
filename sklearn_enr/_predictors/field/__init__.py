"""A stationary Gaussian field: what the neighbours of a gap say about it."""

from .field import ROUNDS, Field, has_basis

__all__ = ["ROUNDS", "Field", "has_basis"]
