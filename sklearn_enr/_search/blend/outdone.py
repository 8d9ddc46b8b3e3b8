"""A model that predicts much worse than the blend would draw too widely, so it gives no draws."""

from dataclasses import replace

import numpy as np

from .weighing import BlendTrials, WeighedBlend

# A model keeps the relations between columns, which is worth draws that are this much too wide.
_MOST_ERROR_RATIO = 1.2


def without_outdone_models(trials: BlendTrials, best: WeighedBlend) -> WeighedBlend:
    """Tell each filler that models the gaps whether the `best` blend outdoes it by far."""
    if trials.training.groups is None:
        return best
    # Each variable counts as much as it has gaps.
    weights = np.ones(len(best.predictions))
    has_a_row = trials.training.groups.codes >= 0
    if has_a_row.ndim == len(trials.model.shape) - 1:
        n_gaps = np.isnan(trials.everything.values)[has_a_row].sum(axis=0)
        weights += n_gaps[trials.entries.indices[:, -1]]

    def error(weighed: WeighedBlend) -> float:
        return float(weights @ abs(trials.scaled_errors(weighed.predictions)))

    fillers = dict(best.blend.fillers)
    for name, filler in fillers.items():
        is_a_model = filler.is_a_model_of(trials.training)
        if is_a_model and error(trials.alone(name, best)) > _MOST_ERROR_RATIO * error(best):
            fillers[name] = filler.outdone()
    return best._replace(blend=replace(best.blend, fillers=fillers))
