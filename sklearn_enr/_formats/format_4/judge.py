"""The "judge" of format 3 becomes today's detectors, and a completer beside them.

The judge had a Gaussian field, and perhaps a season, which both scored the series and filled them.
Its arrays have the axes (samples, steps, *series), as those of the detectors have.
"""

from functools import reduce

import numpy as np

from ..._filling.fillers.field.spectrum import Spectrum
from ..._typing import Array
from ..plain import Plain

# Today's detectors learn from the data how far a series jumps and strays by habit. The judge knew
# only the spread of its errors, so their alarms are set at these multiples of it.
_JUMP_ALARM = 4.0
_DRIFT_ALARM = 8.0
# The judge gave its season the weight 1 - 1 / distance, by the distance to the nearest observation.
# These are the means of that weight in a blend's classes of distance.
_SEASON_WEIGHTS = np.array([[0.0, 0.58, 0.83, 0.94, 0.98, 1.0]])


def _field_of_one_step(field: Plain) -> Plain | None:
    """The covariance across the series that a `field` implies, or None if it has none.

    The result has the axes (steps, *series), as a drift detector's field has.
    """
    lengths = [len(vectors) for vectors in field["eigenvectors"]]
    if not lengths:
        return None
    n_ordered = len(field["modes"]) - len(lengths)
    spectrum = Spectrum(*(field[name] for name in Spectrum._fields))
    # An ordered mode of length one has the mean of the variances at all its frequencies.
    variances = spectrum.variances([*lengths, *[1] * n_ordered])
    return {
        "class": "field",
        "modes": [mode - n_ordered for mode in field["modes"][: len(lengths)]],
        "eigenvectors": field["eigenvectors"],
        "table": variances.reshape(lengths),
        "table_edges": [np.arange(length + 1) for length in lengths],
        "profiles": [np.ones(1) for _ in lengths],
        "profile_edges": [np.array([0, length]) for length in lengths],
    }


def _spreads_given_the_others(field: Plain | None, shape: tuple[int, ...]) -> Array:
    """Each series' standard deviation once the others are known, under a `field` of one step."""
    if field is None:
        return np.ones(shape)
    squares = reduce(np.kron, [vectors**2 for vectors in field["eigenvectors"]])
    precisions = (squares.T @ (1 / field["table"].ravel())).reshape(field["table"].shape)
    axes = [mode + 1 for mode in field["modes"]]
    other_axes = [axis for axis in range(len(shape)) if axis not in axes]
    precisions = np.expand_dims(precisions.transpose(np.argsort(axes)), other_axes)
    return np.broadcast_to(precisions**-0.5, shape)


def _detectors(judge: Plain) -> Plain:
    season = judge["season"]
    step_field = _field_of_one_step(judge["field"] if season is None else season["field"])
    shape = judge["centres"].shape
    zeros = np.zeros(shape, np.float32)
    spreads = np.maximum(judge["stretch"], _spreads_given_the_others(step_field, shape))
    drift = {
        "class": "drift detector",
        "means": zeros,
        "field": step_field,
        "low": zeros,
        "spread": (spreads, zeros),
        "alarm": np.full(shape, _DRIFT_ALARM),
        "is_known": np.ones(shape, bool),
    }
    if season is not None:
        drift["cycle"] = season["cycle"]
        drift["profile"] = {"class": "profile", "cycle": season["cycle"], "means": season["means"]}
    jumps = {
        "class": "jump detector",
        "alarm": _JUMP_ALARM * judge["stretch"],
        "centre": zeros,
        "wander": judge["stretch"],
    }
    return {
        "class": "detectors",
        "mode": judge["mode"],
        "centres": judge["centres"],
        "scales": judge["scales"],
        "resolution": zeros,
        "by_name": {
            "stuck": {"class": "stuck detector"},
            "stretch": jumps,
            "drift": drift,
            "spike": {"class": "spike detector", "field": judge["field"], "local": judge["local"]},
        },
        "sound_scales": np.ones(shape, np.float32),
    }


def _as_season(field: Plain) -> Plain:
    """A `field` as a season of one phase, which can give each series its centre and scale."""
    # The steps become the cycles, and the one phase is a new axis after them.
    modes = [mode if mode == 1 else mode + 1 for mode in field["modes"]]
    return {
        "class": "season",
        "cycle": {"class": "cycle", "mode": 1, "period": 1},
        "means": 0.0,
        "spreads": 1.0,
        "field": field | {"modes": modes},
    }


def _season_filler(season: Plain, judge: Plain, units: Plain) -> Plain:
    """A `season` in the judge's axes and units, as a filler in the model's axes and `units`."""
    mode = judge["mode"]
    means = judge["centres"] + judge["scales"] * season["means"]
    spreads = judge["scales"] * season["spreads"]
    field = season["field"]
    if mode == 0:
        means = means[0]
        spreads = spreads[0]
    else:
        means = np.moveaxis(means, 1, mode)
        spreads = np.moveaxis(spreads, 1, mode)
        # The field's axes for the cycles and the phases move to where the steps are.
        series_axes = list(range(3, means.ndim + 1))
        old_axes = [0, *series_axes[: mode - 1], 1, 2, *series_axes[mode - 1 :]]
        field = field | {"modes": [old_axes.index(axis) for axis in field["modes"]]}

    by_slice = [-1 if axis == units["mode"] else 1 for axis in range(means.ndim)]
    centres = units["centres"].reshape(by_slice)
    scales = units["scales"].reshape(by_slice)
    cycle = season["cycle"] | {"mode": mode}
    converted = {
        "class": "season",
        "cycle": cycle,
        "means": (means - centres) / scales,
        "spreads": spreads / scales,
        "field": field,
    }
    return {"class": "season filler", "cycle": cycle, "season": converted}


def _completer(judge: Plain, model: Plain) -> Plain:
    """A member that fills as the judge did. The CP model had no part in that, so its rank is 0."""
    units = model["structure"]["units"]
    if units["mode"] in (None, 0, judge["mode"]):
        # The units must be the same for every sample and at every step.
        centre = np.full(1, np.median(judge["centres"]))
        units = units | {"mode": None, "centres": centre, "scales": np.full(1, model["scale"])}
    no_components = {
        "class": "model",
        "weights": np.empty(0),
        "factors": [factor[:, :0] for factor in model["factors"]],
        "ridge": np.empty(0),
        "structure": model["structure"] | {"units": units, "order_found": False},
        "nonnegative": (),
        "scale": model["scale"],
        "loss": {"class": "loss"},
        "unseen": model.get("unseen", ()),
    }

    ones = np.ones((len(units["scales"]), _SEASON_WEIGHTS.size))
    fillers = {
        "cp": {"class": "low-rank filler"},
        "field": _season_filler(_as_season(judge["field"]), judge, units),
    }
    weights = {"cp": 0 * ones, "field": ones}
    if judge["season"] is not None:
        name = f"season along mode {judge['mode']}"
        fillers[name] = _season_filler(judge["season"], judge, units)
        weights[name] = ones * _SEASON_WEIGHTS
        weights["field"] = 1 - weights[name]
    blend = {"class": "blend", "fillers": fillers, "weights": weights, "local_weight": 1.0}
    return {"class": "member", "model": no_components, "blend": blend}


def _robust_member(old: Plain) -> Plain:
    judge = old["detectors"]
    if judge is None or judge["class"] != "judge":
        return old
    return old | {"detectors": _detectors(judge), "completer": _completer(judge, old["model"])}


UPGRADES = {"robust member": _robust_member}
