"""`scan_ranks` and its result."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import norm
from tqdm.auto import tqdm

from .._backend import NUMPY, move
from .._checks import check_flag, is_integer
from .._estimators.completer import ENRCompleter
from .._inputs.arrays.conversion import read_tensor
from .._inputs.parameters import read_nonnegative
from .._inputs.seeds import read_random_state
from .._typing import Array
from .diagnostics import is_matrix
from .fits import WEAKEST_ALPHA, factors_of, has_modest_rank, plain_completer
from .rows import N_PARTS, Row, fit_rows
from .rule import Table, doubts, is_reliable, suggested_row, useful

# An open-ended scan goes this many ranks beyond its suggestion.
_PATIENCE = 2
_MATRIX_NOTE = (
    "X is a matrix, whose components can be mixed without changing the fit. The rank counts its "
    "dimensions, single components have no meaning, and core consistency does not apply."
)


@dataclass(frozen=True, eq=False)
class RankScan:
    """The result of `scan_ranks`, whose docstring describes its attributes."""

    rank: int
    estimator: ENRCompleter = field(repr=False)
    table: Table = field(repr=False)
    notes: list[str]
    # The default is for a scan that was pickled before this was judged.
    reliable: bool = False

    def summary(self) -> str:
        """Return the table, the suggestion and the notes, to print. Their wording may change."""
        lines = ["rank  explained  validation_error  core_consistency  stability"]
        for row in zip(*self.table.values(), strict=True):
            line = "{:4d}  {:9.2%}  {:16.4f}  {:16.0f}  {:9.2f}".format(*row)
            if row[0] == self.rank:
                line += "  <- suggested" if self.reliable else "  <- not reliable, but suggested"
            lines.append(line)
        return "\n".join(lines + self.notes)


def _read_values(X: Any) -> tuple[Array, float]:
    """Return a dense copy of `X` with norm 1, and the norm that it had."""
    source = read_tensor(X, np.nan)
    source.check_dense_result()
    indices, observed = (np.asarray(move(part, NUMPY)) for part in source.entries())
    if len(observed) < N_PARTS or not observed.any():
        raise ValueError(
            f"X needs at least {N_PARTS} observed entries, and one that is not zero; it has "
            f"{len(observed)}, of which {np.count_nonzero(observed)} are not zero."
        )
    observed = observed.astype(float)
    size = float(norm(observed))
    values = np.full(source.shape, np.nan)
    values[tuple(indices.T)] = observed / size
    return values, size


def _read_ranks(ranks: Any, shape: tuple[int, ...]) -> Iterable[int]:
    if ranks is None:
        # Any tensor is the sum of its fibres along the longest mode, each a component.
        return range(1, math.prod(shape) // max(shape) + 1)
    given = list(ranks) if np.iterable(ranks) else []
    if not given or not all(is_integer(rank) and rank > 0 for rank in given):
        raise ValueError(
            f"ranks must be None or positive integers, such as range(1, 9); got {ranks!r}."
        )
    return sorted(set(map(int, given)))


def _table(rows: list[Row]) -> Table:
    """Collect the rows' figures into the public columns."""
    return {name: np.array([row.figures[name] for row in rows]) for name in rows[0].figures}


def _full_table(rows: list[Row]) -> Table:
    """Collect the public columns, and those that only the rule reads."""
    return _table(rows) | {
        "cancellation": np.array([row.model.cancellation for row in rows]),
        "alike": np.array([row.is_alike for row in rows]),
        "noise_gain": np.array([row.model.noise_gain for row in rows]),
        "penalized": np.array([row.model.alpha > WEAKEST_ALPHA for row in rows]),
    }


def _until_settled(rows: Iterable[Row], is_in_reach: Callable[[], bool]) -> list[Row]:
    """Take the rows of an open-ended scan, up to a few beyond its suggestion."""
    taken = []
    for row in rows:
        taken.append(row)
        table = _full_table(taken)
        if len(taken) - 1 - suggested_row(table) < _PATIENCE:
            continue
        # Ranks short of the true one are often inconsistent, so go on while they are useful.
        if not (useful(table)[-_PATIENCE:].any() and is_in_reach()):
            break
    return taken


def scan_ranks(
    X: Any,
    ranks: Iterable[int] | None = None,
    *,
    nonnegative: bool | Sequence[int] = False,
    random_state: Any = None,
    verbose: bool = False,
) -> RankScan:
    """Suggest how many components `X` holds, for interpreting them.

    Each rank is fitted with almost no penalty, from several starts, and one model stands for it:
    the best-fitting one that is not degenerate. If all are, the penalty is raised until no two
    components cancel. Where the rank below is consistent, a consistent fit is preferred.

    The suggestion is the highest rank that is not beyond the one with the least validation error,
    explains 0.1% more of the sum of squares for each component that it adds, is not degenerate,
    and has a core consistency of at least 50. The last is waived for a stable model after which
    more components find only noise. Components can be so alike that noise alone would take their
    core consistency under 50. It is then NaN, and they must instead be stable, and either leave
    only noise or lower the validation error by 15% for each one added.

    Parameters
    ----------
    X : array-like of order 2 or more
        A tensor, with or without gaps. It is copied to main memory as a dense array, and is
        neither centred nor standardized.
    ranks : iterable of int, optional
        The ranks to fit. The default goes from 1 to at least two beyond the suggestion. A scan
        ends early at a rank whose components no fit can all use.
    nonnegative : bool or tuple of int, default=False
        Whether the factors must be non-negative, or the modes whose factors must.
    random_state : int, RandomState or Generator, optional
        Seeds the starts and the validation entries.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    RankScan
        An object with these attributes, and a ``summary()`` to print.

        rank : int
            The suggestion.
        reliable : bool
            False if no rank passes, or the suggested one has a stability under 0.9 or a
            validation error over 0.95.
        estimator : ENRCompleter
            The model that the suggested row describes. Its `cp_` holds the components.
        table : dict of ndarray
            A row describes one model. "rank"; "explained", the share of the sum of squares;
            "validation_error", the relative error of two refits on entries that they did not
            see; "core_consistency", at most 100, and NaN for a matrix or for alike components;
            "stability", the congruence of the components with those refits', at most 1.
        notes : list of str
            Reasons for doubt, such as diagnostics that disagree or degenerate components.

    Examples
    --------
    >>> from sklearn_enr import datasets, scan_ranks
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=3, random_state=0)
    >>> scan = scan_ranks(X, random_state=0)
    >>> scan.rank, scan.reliable, scan.notes
    (3, True, [])
    """
    if not is_integer(verbose):
        check_flag("verbose", verbose)
    values, size = _read_values(X)
    read_nonnegative(nonnegative, values.ndim)
    to_fit = _read_ranks(ranks, values.shape)
    rng = read_random_state(random_state)

    # An iterator hides its length from the bar: where an open-ended scan stops is unknown.
    counted = iter(to_fit) if ranks is None else to_fit
    with tqdm(counted, desc="scan", unit=" ranks", disable=not verbose) as bar:
        fitted = fit_rows(values, bar, nonnegative, rng)
        if ranks is None:
            rows = _until_settled(fitted, cache(lambda: has_modest_rank(values, nonnegative, rng)))
        else:
            rows = list(fitted)
    if not rows:
        raise ValueError(
            f"No fit of X keeps {min(to_fit)} component(s). Scan lower ranks, or, if X is "
            "negative, set nonnegative=False."
        )

    chosen = suggested_row(_full_table(rows))
    model = rows[chosen].model
    estimator = plain_completer(
        model.rank,
        values.ndim,
        model.alpha,
        size,
        nonnegative=nonnegative,
        init=(np.full(model.rank, size), model.factors),
        random_state=int(rng.randint(2**31 - 1)),
    ).fit(X)
    # That fit has taken a few more steps, so its row is measured again.
    returned = replace(model, factors=factors_of(estimator, size))
    rows[chosen] = replace(rows[chosen], model=returned)

    table = _full_table(rows)
    notes = doubts(table, chosen)
    if is_matrix(values.shape):
        notes.append(_MATRIX_NOTE)
    return RankScan(returned.rank, estimator, _table(rows), notes, is_reliable(table, chosen))
