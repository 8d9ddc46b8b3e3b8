"""Checks on one parameter, with errors that name it and its value."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def _refuse(name: str, value: object, wanted: str, also: Collection[object]) -> ValueError:
    choices = "".join(f" or {choice!r}" for choice in also)
    return ValueError(f"{name} must be {wanted}{choices}; got {value!r}.")


def _among(value: object, choices: Collection[object]) -> bool:
    return (value is None or isinstance(value, str)) and value in choices


def check_number(
    name: str,
    value: Any,
    low: float = 0,
    high: float = math.inf,
    *,
    closed: bool = False,
    also: Collection[object] = (),
) -> None:
    """Require a finite number above `low` (or equal, if `closed`) and at most `high`."""
    if _among(value, also):
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and low <= number <= high and (closed or number > low)):
        interval = f"{'[' if closed else '('}{low:g}, {high:g}{']' if high < math.inf else ')'}"
        raise _refuse(name, value, f"a number in {interval}", also)


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(name: str, value: Any, low: int = 1, *, also: Collection[object] = ()) -> None:
    if not (_among(value, also) or (is_integer(value) and value >= low)):
        raise _refuse(name, value, f"an integer of at least {low}", also)


def check_choice(name: str, value: Any, choices: Collection[object]) -> None:
    if not _among(value, choices):
        raise _refuse(name, value, f"one of {list(choices)}", ())


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise _refuse(name, value, "True or False", ())
