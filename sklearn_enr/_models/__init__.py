"""What is stored, and what predicts."""

from .cp import Model

__all__ = ["Model"]
