"""The modes of a long table: their labels in order, and how later keys compare with them."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._search.task import LabelKind
from ..._typing import Array
from ..._warnings import warn
from .keys import Column, family, interpolates, positions_in
from .order import infer_places, is_monotonic, is_time, places_of_text

_UTC = ("UTC", "Etc/UTC", "UTC+00:00", "+00:00")


class ModeLabels(NamedTuple):
    """`labels` are in the order of the factor's rows. `zone` is as in `Column`."""

    labels: Array
    order: LabelKind
    zone: str


def merge_columns(columns: Sequence[Column], smooth: bool, name: str) -> ModeLabels:
    """A mode from each partition's column, whose `codes` list the labels in use."""
    columns = [column for column in columns if len(column.codes)]
    first = columns[0]
    if len(kinds := {family(column.labels) for column in columns}) > 1:
        raise ValueError(
            f"Column {name} of X mixes {' and '.join(sorted(kinds))}. Give it one type."
        )
    if first.ordered and all(np.array_equal(c.labels, first.labels) for c in columns):
        used = np.unique(np.concatenate([column.codes for column in columns]))
        labels = first.labels if smooth else first.labels[used]
        return ModeLabels(labels, "time" if is_time(labels) else "unknown", first.zone)

    labels, at = np.unique(np.concatenate([c.labels[c.codes] for c in columns]), return_index=True)
    known = [c.places[c.codes] for c in columns if c.places is not None]
    places: Array | None = labels
    if len(known) == len(columns):
        places = np.concatenate(known)[at]
    elif family(labels) == "text":
        places = places_of_text(labels)
        if smooth and places is None:
            places = infer_places(labels, name)
        elif not smooth and places is not None and not is_monotonic(places):
            places = None  # Strings stay sorted as `np.unique` and pivot tables sort them.
    if places is None:
        return ModeLabels(labels, "none", first.zone)
    if smooth or known:
        arrangement = np.argsort(places, kind="stable")
        labels, places = labels[arrangement], places[arrangement]
    if is_time(places):
        return ModeLabels(labels, "time", first.zone)
    return ModeLabels(
        labels, "none" if first.nominal and not (smooth or known) else "unknown", first.zone
    )


def _folded(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold()
    return "".join(text.replace("\u200b", "").replace("\ufeff", "").split()).rstrip(".")


def lookalikes(known: Iterable[str], others: Iterable[str], name: str) -> list[str]:
    """A remark on the `others` that are a different spelling of a `known` label, if any are."""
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


def warn_of_doubtful_labels(
    modes: Sequence[ModeLabels], smooth: Sequence[bool], names: Sequence[str]
) -> None:
    """One warning about the labels of a fit."""
    remarks = []
    for mode, is_smooth, name in zip(modes, smooth, names, strict=True):
        if family(mode.labels) != "text":
            continue
        texts = list(map(str, mode.labels.tolist()))
        remarks += lookalikes(texts, texts, name)
        if is_smooth and mode.order == "none" and len(texts) > 2:
            remarks.append(
                f"Column {name} of X is a smooth mode of text, taken in alphabetical order: "
                f"{texts[:4]} and so on. Make it an ordered categorical to state its order."
            )
    _warn_of(remarks)


def zone_mismatch(zone: str, fitted: str) -> str:
    """The end of a message if only one of them is a zone, and that is not UTC. Otherwise empty."""
    if bool(fitted) == bool(zone) or (fitted or zone) in _UTC:
        return ""
    now, then = (f"time zone {z}" if z else "no time zone" for z in (zone, fitted))
    return f"has {now}, but had {then} in fit."


def _compare_zones(column: Column, zone: str, all_known: bool, name: str) -> list[str]:
    mismatch = zone_mismatch(column.zone, zone)
    if not mismatch:
        return []
    problem = f"Column {name} of X {mismatch}"
    remedy = "Use tz_localize to make them agree."
    # Keys taken from `categories_` are in UTC, with no zone.
    if not all_known:
        raise ValueError(f"{problem} {remedy}")
    return [f"{problem} Times with no zone are read as UTC. {remedy}"]


def compare_with_fit(
    columns: Sequence[Column],
    names: Sequence[str],
    categories: Sequence[Array],
    zones: Sequence[str] | None,
    smooth: Sequence[bool],
) -> None:
    """Refuse, or warn once, if keys look as if they were meant to match the fitted ones."""
    remarks = []
    for mode, (column, name, known) in enumerate(zip(columns, names, categories, strict=True)):
        labels = column.labels[column.in_use().codes]
        unseen = labels[positions_in(known, labels, name) < 0]
        if zones is not None:
            remarks += _compare_zones(column, zones[mode], not len(unseen), name)
        if len(unseen) and family(known) == "text":
            remarks += lookalikes(map(str, known.tolist()), map(str, unseen.tolist()), name)
        if 2 * len(unseen) > len(labels) and not (smooth[mode] and interpolates(known)):
            remarks.append(
                f"{len(unseen)} of the {len(labels)} labels in column {name} of X were not seen "
                f"in fit, such as {unseen[:3].astype(str).tolist()}, and get the mode's typical "
                f"factor. It had labels such as {known[:3].astype(str).tolist()}."
            )
    _warn_of(remarks)
