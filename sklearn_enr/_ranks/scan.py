"""`scan_ranks` and its result."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import norm
from tqdm.auto import tqdm

from .._backend import NUMPY, move
from .._checks import check_flag, is_integer
from .._estimators.completer import ENRCompleter
from .._inputs.arrays.tensors import read_tensor
from .._inputs.seeds import read_random_state
from .._typing import Array, Factors
from .diagnostics import cancellation, congruence, core_consistency, is_matrix
from .fits import Ladder, has_modest_rank, plain_completer, squared_error
from .rule import Table, doubts, suggested_row, useful

# Two refits each go without a different one of this many parts of the entries.
_PARTS = 6
# How many ranks an open-ended scan goes beyond its suggestion.
_PATIENCE = 2
_MATRIX_NOTE = (
    "X is a matrix, whose components can be mixed without changing the fit. The rank counts its "
    "dimensions, single components have no meaning, and core consistency does not apply."
)


@dataclass(frozen=True, eq=False)
class RankScan:
    """What `scan_ranks` returns, which describes its attributes."""

    rank: int
    estimator: ENRCompleter = field(repr=False)
    table: Table = field(repr=False)
    notes: list[str]

    def summary(self) -> str:
        """The table, the suggestion and the notes, to print. Their wording may change."""
        lines = ["rank  explained  validation_error  core_consistency  stability"]
        for row in zip(*self.table.values(), strict=True):
            line = "{:4d}  {:9.2%}  {:16.4f}  {:16.0f}  {:9.2f}".format(*row)
            lines.append(line + "  <- suggested" * int(row[0] == self.rank))
        return "\n".join(lines + self.notes)


def _read_values(X: Any) -> tuple[Array, float]:
    """A dense copy of `X` with norm 1, and the norm that it had."""
    source = read_tensor(X, np.nan)
    source.check_dense_result()
    indices, observed = (np.asarray(move(part, NUMPY)) for part in source.entries())
    if len(observed) < _PARTS or not observed.any():
        raise ValueError(
            f"X needs at least {_PARTS} observed entries, and one that is not zero; it has "
            f"{len(observed)}, of which {np.count_nonzero(observed)} are not zero."
        )
    values, size = np.full(source.shape, np.nan), float(norm(observed := observed.astype(float)))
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


def _rows(
    values: Array, ranks: Iterable[int], nonnegative: bool, rng: np.random.RandomState
) -> Iterator[tuple[dict[str, float], Factors]]:
    """Each rank's row and best model, until the data have no use for more components."""
    seen, parts = ~np.isnan(values), np.full(values.shape, -1)
    parts[seen] = rng.permutation(seen.sum()) % _PARTS
    held_out = [np.where(parts == k, values, np.nan) for k in range(2)]
    # A refit has its own ladder, since a start from the whole would have seen its held-out part.
    ladders = [
        Ladder(np.where(parts == k, np.nan, values), ("auto",), nonnegative, rng) for k in range(2)
    ]
    whole = Ladder(values, ("auto", "random", "random"), nonnegative, rng)
    # Should the held-out entries all be zero, errors are relative to the whole.
    held_squares = float(np.nansum(np.square(held_out))) or 1.0
    for rank in ranks:
        models = [model for model in whole.climb(rank) if model[0].shape[1] == rank]
        if not models:
            return
        best, refits = models[0], [ladder.climb(rank)[0] for ladder in ladders]
        row = {
            "rank": rank,
            "explained": 1 - squared_error(values, best),
            "validation_error": math.sqrt(sum(map(squared_error, held_out, refits)) / held_squares),
            # It differs between local minima, and a rank fails only if all of them do.
            "core_consistency": max(core_consistency(values, model) for model in models),
            "stability": float(np.mean([congruence(best, refit) for refit in refits])),
        }
        yield row, best


def scan_ranks(
    X: Any,
    ranks: Iterable[int] | None = None,
    *,
    nonnegative: bool = False,
    random_state: Any = None,
    verbose: bool = False,
) -> RankScan:
    """Suggest how many components `X` holds, for interpreting them.

    Each rank is fitted with almost no penalty, from several starts. The suggestion is the highest
    rank that is not beyond the one with the least validation error, explains 0.1% more of the sum
    of squares for each component that it adds, and has a core consistency of at least 50. The last
    is waived for a stable model at which the validation error levels off.

    Parameters
    ----------
    X : array-like of order 2 or more
        A tensor, with or without gaps. It is copied to main memory as a dense array, and is
        neither centred nor standardized.
    ranks : iterable of int, optional
        The ranks to fit. The default goes from 1 to at least two beyond the suggestion. A scan
        ends early at a rank whose components no fit can all use.
    nonnegative : bool, default=False
        Whether the factors must be non-negative.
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
        estimator : ENRCompleter
            The best fit to `X` at that rank. Its `cp_` holds the components.
        table : dict of ndarray
            A row a rank. "rank"; "explained", the share of the sum of squares;
            "validation_error", the relative error of two refits on entries that they did not
            see; "core_consistency", the highest among the starts, at most 100, and NaN for a
            matrix; "stability", the congruence of the components with those refits', at most 1.
        notes : list of str
            Reasons for doubt, such as diagnostics that disagree or degenerate components.

    Examples
    --------
    >>> from sklearn_enr import datasets, scan_ranks
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=3, random_state=0)
    >>> scan = scan_ranks(X, random_state=0)
    >>> scan.rank, scan.estimator.rank_, scan.notes
    (3, 3, [])
    """
    check_flag("nonnegative", nonnegative)
    check_flag("verbose", bool(verbose) if is_integer(verbose) else verbose)
    (values, size), rng = _read_values(X), read_random_state(random_state)
    to_fit, rows, models = _read_ranks(ranks, values.shape), [], []
    # An iterator hides its length from the bar: where an open-ended scan stops is unknown.
    counted = iter(to_fit) if ranks is None else to_fit
    in_reach = cache(lambda: has_modest_rank(values, nonnegative, rng))
    with tqdm(counted, desc="scan", unit=" ranks", disable=not verbose) as bar:
        for row, model in _rows(values, bar, nonnegative, rng):
            rows.append(row)
            models.append(model)
            table = {name: np.array([each[name] for each in rows]) for name in row}
            chosen = suggested_row(table)
            waited = ranks is None and len(rows) - 1 - chosen >= _PATIENCE
            # Ranks short of the true one are often inconsistent, so go on while they are useful.
            if waited and not (useful(table)[-_PATIENCE:].any() and in_reach()):
                break
    if not rows:
        raise ValueError(
            f"No fit of X keeps {min(to_fit)} component(s). Scan lower ranks, or, if X is "
            "negative, set nonnegative=False."
        )

    best, rank = models[chosen], int(table["rank"][chosen])
    cosines = np.array([cancellation(model) for model in models])
    notes = doubts(table, chosen, core_consistency(values, best), cosines)
    start, seed = (np.full(rank, size), best), int(rng.randint(2**31 - 1))
    estimator = plain_completer(
        rank, values.ndim, size, nonnegative=nonnegative, init=start, random_state=seed
    )
    return RankScan(rank, estimator.fit(X), table, notes + [_MATRIX_NOTE] * is_matrix(values.shape))
