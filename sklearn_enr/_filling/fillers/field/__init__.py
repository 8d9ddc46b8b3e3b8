"""A stationary Gaussian field: what the neighbours of a gap say about it."""

from .field import MOST_STEPS, ROUNDS, Field, has_basis

__all__ = ["MOST_STEPS", "ROUNDS", "Field", "has_basis"]
