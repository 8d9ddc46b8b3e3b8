"""Format 4's drift detector had one field, and spreads that grew with the expected value.

Today's works on each series' own scale instead. The old field was learned on a straight scale, so
the converted detector keeps that, with the spread of a fairly high value.
"""

import numpy as np

from ..plain import Plain


def _drift_detector(old: Plain) -> Plain:
    least, slope = old["spread"]
    new = {name: old[name] for name in old.keys() - {"field", "low", "is_known"}}
    return new | {
        "fields": (old["field"],),
        # The series are standardized, so a value of 1 is one deviation above the centre.
        "spread": np.maximum(least + slope * abs(1 - old["low"]), 0.05),
        "confidence": old["is_known"].astype(np.float32),
    }


def _detectors(old: Plain) -> Plain:
    zeros = np.zeros(old["centres"].shape, np.float32)
    straight = {"origins": zeros, "bends": zeros, "centres": zeros, "scales": zeros + 1}
    return old | {"own_scale": {"class": "own scale", **straight}}


UPGRADES = {"detectors": _detectors, "drift detector": _drift_detector}
