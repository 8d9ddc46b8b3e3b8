"""What a running detector may learn from."""

from dataclasses import replace

import numpy as np

from ..._inputs.recent import Memory
from ..._outliers.events import find_events
from ..._outliers.flags import Flags
from ..config import Config
from ..events import N_EVIDENCE
from ..fitted import Fitted
from .recent import RecentSteps

# A fault of this many steps is kept out of the fits that `partial_fit` makes.
_LONG_FAULT = 24


def without_long_faults(fitted: Fitted, recent: RecentSteps, config: Config) -> Memory | None:
    """Return the remembered rows without the faults that a fit might take for the series' habits.

    The result is None if too little would be left of a series to learn what it should read.
    """
    memory = recent.memory.with_labels(recent.labels)
    time = memory.mode
    window, places = memory.for_a_fit_of(recent.labels)
    evidence = fitted.on(window, config).as_tensor("evidence", [N_EVIDENCE])
    evidence = np.moveaxis(evidence, 1, 0).take(places[time], time + 1)
    events = find_events(Flags.in_tensor(evidence, time), time, in_order=True)

    faulty = np.zeros(evidence.shape[1:], bool)
    for number in np.flatnonzero(events.ends - events.starts >= _LONG_FAULT).tolist():
        faulty[events.span(number, time)] = True
    if faulty.mean(axis=time).max() > 0.5:
        return None
    marks = replace(memory, values=faulty.astype(float)).with_labels(recent.memory.labels)
    sound = np.where(marks.values == 1, np.nan, recent.memory.values)
    return replace(recent.memory, values=sound)
