"""The keys of a later table, read as those of the fit were."""

from collections.abc import Sequence

import numpy as np

from ..labels.keys import Key
from ..labels.stamps import Stamps
from .arranging import places_of_panel
from .columns import Table
from .finding_keys import named_keys, warn_of, warn_of_lookalikes
from .identify import (
    key_of_places,
    named_sources,
    stamps_of_words,
    times_of,
)
from .readings import (
    Reading,
)
from .roles import Roles


def keys_of_groups(table: Table, keys: Sequence[Key], roles: Roles) -> list[Key]:
    """Return the keys that name each row's group, in a table that has these other `keys`."""
    if roles.grouping is None or not len(table.original):
        return []
    if roles.keys:
        return places_of_panel(keys)
    by_name = {source.name: source for source in [*table.levels, *table.columns]}
    if not set(roles.grouping.names) <= set(by_name):
        # The index that named the groups is absent.
        return []
    return [key_of_places(by_name[name]) for name in roles.grouping.names]


def keys_like_fitted(table: Table, roles: Roles) -> list[Key]:
    """Return the keys of a later table, read as those of the fit were."""
    if not (roles.keys and len(table.original)):
        return []
    along_the_index = len(roles.values) + len(roles.carried) == len(table.columns)
    if along_the_index and len(roles.keys) == 1 and len(table.levels) < 2:
        # The index of a series need not be dated, or be there, just because that of the fit was.
        if not table.levels:
            return []
        sources = table.levels
    elif roles.guess is None:
        keys = named_keys(table, list(roles.keys), roles.date_format, roles.zone)
        warn_of_lookalikes(keys)
        return [key.as_time() if k == roles.numeric_time else key for k, key in enumerate(keys)]
    else:
        sources = named_sources(table, roles.keys)

    *others, time = sources
    if roles.time_words:
        stamps: Stamps | None = stamps_of_words(time, roles.time_words)
    else:
        stamps = times_of(time, roles.date_format, roles.zone)
    numeric_time = roles.numeric_time is not None
    if stamps is None or stamps.are_numbers != numeric_time:
        if not others:
            return []
        nothing = np.full(
            len(table.original), np.nan if numeric_time else np.datetime64("NaT", "us")
        )
        stamps = Stamps(nothing, nothing)
    by_visit = roles.guess is not None and roles.guess.by_visit
    reading = Reading([key_of_places(source) for source in others], time, stamps, by_visit)
    warn_of(reading.remarks())
    warn_of_lookalikes(reading.places)
    return reading.keys
