"""`partial_fit`: a fit that is kept running on the rows that it remembers.

A stream never changes. Each batch gives a new one, which holds a whole `Fitted`.
"""

from typing import Any, TypeAlias

from ..._inputs.arrays.tensors import TensorInput
from ..._inputs.reading import read_to_fit
from ..._warnings import warn
from ..config import Config
from ..fitted import Fitted
from ..tensors import fit_tensor
from .dated import DatedStream
from .rows import RowStream

Stream: TypeAlias = RowStream | DatedStream


def start_stream(X: Any, config: Config) -> Stream:
    """Fit the first batch, and remember its rows."""
    fitted = fit_tensor(_read_first(X, config), config)[0]
    return _with_no_rows(fitted).with_first_batch(X, config)


def continue_stream(state: Fitted | Stream, X: Any, config: Config) -> Stream:
    """Add a batch to a stream, or to a plain fit, which then starts with no remembered rows."""
    if isinstance(state, Fitted):
        state = _with_no_rows(state)
    return state.with_batch(X, config)


def _read_first(X: Any, config: Config) -> TensorInput:
    # A stream remembers rows, and not the groups that they came in.
    request = config.request._replace(finds_groups=False, remembers_series=False)
    source = config.placed(read_to_fit(X, request))
    guess = None if source.roles is None else source.roles.guess
    if guess is None or not guess.by_visit:
        return source
    warn(
        f"X would be read as {guess.description}, but partial_fit cannot add to series that "
        "share no dates. Its rows are taken as independent ones. Use fit to relate them."
    )
    return config.placed(read_to_fit(X, request._replace(keys=None)))


def _with_no_rows(fitted: Fitted) -> Stream:
    schema = fitted.schema
    for number, mode in enumerate(schema.modes(fitted.model.shape)):
        if mode.step and fitted.model.ordered[number]:
            return DatedStream.with_no_rows(fitted, number)
    if schema.layout is not None and len(schema.layout.modes) > 1:
        raise ValueError(
            "partial_fit adds rows along a time that a panel's series share, and the fit "
            f"found none among the keys {schema.key_names}. Convert that column to dates, "
            "or pass keys=None to add the rows as independent ones."
        )
    return RowStream.with_no_rows(fitted)
