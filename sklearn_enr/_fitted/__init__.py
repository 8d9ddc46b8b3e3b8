"""What an estimator learns, and the one way from it to a result. Start with `fitted.py`.

`fit_tensor` and `fit_entries` make a `Fitted`, and its `apply` gives the `Results` for some input.
`partial_fit` keeps a `Stream`, which is a `Fitted` with the rows that it remembers.
"""

from .config import Config
from .entries import KeyedResults, fit_entries
from .fitted import Fitted
from .results import Results
from .stream import DatedStream, Stream, continue_stream, start_stream
from .tensors import fit_tensor

__all__ = [
    "Config",
    "DatedStream",
    "Fitted",
    "KeyedResults",
    "Results",
    "Stream",
    "continue_stream",
    "fit_entries",
    "fit_tensor",
    "start_stream",
]
