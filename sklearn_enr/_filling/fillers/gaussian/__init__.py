"""One shrunk Gaussian for the rows of a table, of any size.

`normal` conditions on what a row holds, and `em` fits the distribution. `design` turns a table into
its columns, and `blocks` splits a wide one. `filler` joins them.
"""

from .filler import GAUSSIAN, Gaussian, work_per_step

__all__ = ["GAUSSIAN", "Gaussian", "work_per_step"]
