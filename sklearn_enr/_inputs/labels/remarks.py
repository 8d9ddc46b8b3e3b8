"""Warnings about labels that were probably meant to be the same, or to match those of a fit."""

import unicodedata
from collections.abc import Iterable, Sequence

from ..._typing import Array
from ..._warnings import warn
from .keys import Key, family, interpolates, positions_in
from .mode import Mode
from .naming import list_labels

_UTC = ("UTC", "Etc/UTC", "UTC+00:00", "+00:00")


def _folded(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold()
    return "".join(text.replace("\u200b", "").replace("\ufeff", "").split()).rstrip(".")


def lookalikes(known: Iterable[str], others: Iterable[str], name: str) -> list[str]:
    """Return a remark on any `others` that are a different spelling of a `known` label."""
    spelling = {_folded(label): label for label in known}
    pairs = [(spelling.get(_folded(label), label), label) for label in others]
    examples = [f"{one!a} and {other!a}" for one, other in pairs if one != other]
    if not examples:
        return []
    return [
        f"Column {name} of X has labels that differ only by case, spaces or Unicode form, such as "
        f"{', '.join(examples[:3])}. They count as different labels: if they are not, spell them "
        "alike."
    ]


def _warn_of(remarks: Sequence[str]) -> None:
    if remarks:
        warn(" ".join(remarks))


def warn_of_doubtful_labels(modes: Sequence[Mode], smooth: Sequence[bool]) -> None:
    """Give at most one warning about the labels of a fit."""
    remarks = []
    for mode, is_smooth in zip(modes, smooth, strict=True):
        name = repr(mode.name)
        if family(mode.labels) != "text":
            continue
        texts = list(map(str, mode.labels.tolist()))
        remarks += lookalikes(texts, texts, name)
        if is_smooth and mode.kind == "none" and len(texts) > 2:
            remarks.append(
                f"Column {name} of X is a smooth mode of text, taken in alphabetical order: "
                f"{texts[:4]} and so on. Make it an ordered categorical to state its order."
            )
    _warn_of(remarks)


def zone_mismatch(zone: str, fitted: str) -> str:
    """Return the end of a message if only one side has a zone, and that is not UTC.

    Otherwise the result is empty.
    """
    if bool(fitted) == bool(zone) or (fitted or zone) in _UTC:
        return ""
    if zone:
        return f"has time zone {zone}, but had no time zone in fit."
    return f"has no time zone, but had time zone {fitted} in fit."


def _compare_zones(key: Key, zone: str, all_known: bool) -> list[str]:
    mismatch = zone_mismatch(key.zone, zone)
    if not mismatch:
        return []
    problem = f"Column {key.name!r} of X {mismatch}"
    remedy = "Use tz_localize to make them agree."
    # Keys taken from `categories_` are in UTC, with no zone.
    if not all_known:
        raise ValueError(f"{problem} {remedy}")
    return [f"{problem} Times with no zone are read as UTC. {remedy}"]


def compare_with_fit(
    keys: Sequence[Key],
    categories: Sequence[Array],
    zones: Sequence[str] | None,
    smooth: Sequence[bool],
) -> None:
    """Refuse, or warn once, if keys look as if they were meant to match the fitted ones."""
    remarks = []
    for mode, (key, known) in enumerate(zip(keys, categories, strict=True)):
        name = repr(key.name)
        labels = key.labels[key.in_use().codes]
        unseen = labels[positions_in(known, labels, name) < 0]
        if zones is not None:
            remarks += _compare_zones(key, zones[mode], not len(unseen))
        if len(unseen) and family(known) == "text":
            remarks += lookalikes(map(str, known.tolist()), map(str, unseen.tolist()), name)
        if 2 * len(unseen) > len(labels) and not (smooth[mode] and interpolates(known)):
            remarks.append(
                f"{len(unseen)} of the {len(labels)} labels in column {name} of X were not seen "
                f"in fit, such as {list_labels(unseen[:3])}, and get the mode's typical "
                f"factor. It had labels such as {list_labels(known[:3])}."
            )
    _warn_of(remarks)
