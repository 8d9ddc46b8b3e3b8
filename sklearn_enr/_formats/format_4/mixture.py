"""In format 4, a mixture counted its observations in all, and kept its single Gaussian."""

from collections.abc import Callable
from typing import Any

from ..plain import Plain


def _mixture_filler(old: Plain) -> Plain:
    # Only a fit in progress reads the counts.
    return {name: value for name, value in old.items() if name != "n_observed"}


def _mixture(old: Plain) -> Plain:
    return {name: value for name, value in old.items() if name != "single"}


UPGRADES: dict[str, Callable[[Plain], Any]] = {
    "mixture filler": _mixture_filler,
    "mixture": _mixture,
}
