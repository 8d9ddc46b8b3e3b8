"""Columns of a table that hold levels and not numbers, and how their gaps are filled."""

from .codes import Categories
from .filler import CategoryFiller
from .neighbours import Timeline

__all__ = ["Categories", "CategoryFiller", "Timeline"]
