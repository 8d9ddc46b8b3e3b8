"""An ensemble of format 1 had one set of bands. They become a calibration of each member.

The old half-width was a quantile times effects for an entry's slices, for the size of its
prediction and for its sample's misfit, as today's is. But each kind of gap had its own effects,
and everything was in the data's units.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ..plain import Plain

# The numbers of classes of depth and of observed share in a calibration of format 4.
_N_DEPTHS = 10
_N_SHARES = 9
# Format 1 added this to the size of a residual before it took the log.
_FLOOR = 1e-9

Bands = dict[str, Any]
"""The bands for one kind of gap: any mode that the gaps run "along", and their "fields"."""


def _typical_effect(bands: Bands) -> float:
    """The geometric mean of the product of the effects."""
    effects = [bands["fields"]["level_effects"], *bands["fields"]["effects"]]
    return float(np.exp(sum(np.log(each).mean() for each in effects)))


def _quantiles(kinds: Sequence[Bands], ordered: Sequence[bool], on_keys: bool) -> Array:
    """A row for each of today's kinds of gap, to go with the effects of the commonest old one."""
    commonest = kinds[0]
    scattered = min(kinds, key=lambda bands: bands["along"])
    fibres = max(kinds, key=lambda bands: bands["along"])
    # Neither keys nor independent samples show whether an entry lies in an empty fibre.
    if on_keys or (fibres["along"] == [0] and not ordered[0]):
        scattered = fibres = commonest
    rows = [
        bands["fields"]["quantiles"] * _typical_effect(bands)
        for bands in (scattered, scattered, fibres)
    ]
    return np.array(rows) / _typical_effect(commonest)


def _no_gap_effects(ordered: Sequence[bool]) -> list[Array]:
    """Effects of one, for each term that describes the gap around an entry."""
    lengths = [_N_DEPTHS] if any(ordered) else []
    for mode, is_ordered in enumerate(ordered):
        if is_ordered and sum(ordered) > 1:
            lengths.append(_N_DEPTHS)
        elif mode != 0 and not is_ordered:
            lengths.append(_N_SHARES)
    return [np.ones(length) for length in lengths]


def calibration(kinds: Sequence[Bands], model: Plain, on_keys: bool) -> Plain:
    """The calibration of format 4 for a member's `model`. The commonest kind of gap is first."""
    fields = kinds[0]["fields"]
    scale = model["scale"]
    ordered = [strength is not None for strength in model["structure"]["order"]]
    # The old classes went by a prediction's magnitude, and today's go by its signed value.
    edges = fields["level_edges"] / scale
    size_effects = fields["level_effects"] / scale
    return {
        "class": "calibration",
        "count": min(bands["fields"]["count"] for bands in kinds),
        "quantiles": _quantiles(kinds, ordered, on_keys),
        # Format 1 did not widen the bands in a slice about which nothing is known.
        "blind_quantiles": np.zeros((len(ordered), 2)),
        "size_edges": np.concatenate([-edges[::-1], edges]),
        "size_effects": np.concatenate([size_effects[:0:-1], size_effects]),
        "slice_effects": list(fields["effects"]),
        "empty_slices": [np.empty(0, int) for _ in ordered],
        "gap_effects": _no_gap_effects(ordered),
        "floor": _FLOOR,
        "usual_residual": float(np.log(fields["typical_misfit"])),
        "misfit_power": fields["misfit_power"],
    }
