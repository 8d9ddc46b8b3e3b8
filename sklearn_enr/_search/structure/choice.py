"""Choosing a structure: the survey proposes, and the validation entries decide."""

from typing import NamedTuple

from ..._enr.path.search import Search
from ..._validation.offsets import Offsets
from ..report import Tried
from .candidates import Holdout, Region
from .plain_units import try_plainer_units
from .screening import screen
from .survey import Survey
from .with_offsets import offsets_by_split, try_offsets


class Choice(NamedTuple):
    """The outcome of `choose_structure`."""

    search: Search | None
    """The search under the structure that won. It is None if the data cannot spare an entry."""
    tried: list[Tried]
    offsets: list[Offsets]
    """The offsets of each split, if they are worth reporting as a baseline."""


def choose_structure(survey: Survey) -> Choice:
    """Settle the units, the ordered modes and the offsets, and follow the path under them."""
    task = survey.task
    outline = survey.evident
    tried: list[Tried] = []
    best = None

    # Cheap fits settle what the survey is uncertain of. On small data they are already full fits.
    screening = None
    if survey.uncertain_modes or survey.uncertain_variables:
        screening = screen(survey)
    if screening is not None:
        outline = screening.best.outline
        tried += screening.tried
        if screening.is_a_full_search:
            holdout = screening.holdout
            best = screening.best
    del screening  # Its copies of the data make way for those of the full search.

    if best is None:
        holdout = Holdout.plan(survey, Region(task.data), outline.ordered, outline.variables)
        best = holdout.search(outline)
    if best is None:
        return Choice(None, tried, [])

    if task.settings.standardize == "auto":
        best, units_tried = try_plainer_units(holdout, best)
        tried += units_tried

    offsets = offsets_by_split(task, best.search)
    search, offsets_tried = try_offsets(task, best.search, offsets)
    return Choice(search, tried + offsets_tried, offsets)
