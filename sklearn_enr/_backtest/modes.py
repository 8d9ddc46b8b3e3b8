"""Along which mode gaps are measured, and which mode holds the variables."""

from typing import NamedTuple

from .._enr.datafit import LeastSquares
from .._enr.progress import Progress
from .._estimators.completer import ENRCompleter
from .._inputs.arrays.tensors import TensorInput
from .._inputs.parameters import read_settings
from .._observations import Observations
from .._search.structure.survey import Survey, survey_data
from .._search.task import Task


class ModeRoles(NamedTuple):
    """What the modes of a tensor are to a backtest."""

    ordered: list[bool]
    time: int | None
    """The mode along which a gap's length is counted. It is None if no mode has an order."""
    variables: int | None
    """The mode whose slices are reported one by one. It is None if there is only one quantity."""


def find_mode_roles(source: TensorInput, data: Observations) -> ModeRoles:
    """Read the modes from their labels, and from the statistics that every fit starts with."""
    order = len(source.shape)
    task = Task(
        data=data,
        settings=read_settings(ENRCompleter().get_params(), order, LeastSquares()),
        seed=0,
        progress=Progress(verbose=False),
        labels=source.mode_orders(),
        tensor=source.dense(),
    )
    survey = survey_data(task)
    variables = _variable_mode(source, survey)

    ordered = sorted({*survey.evident.ordered, *survey.uncertain_modes} - {variables})
    dated = [mode for mode in ordered if task.labels[mode] == "time"]
    time = next(iter(dated + ordered), None)
    return ModeRoles([mode in ordered for mode in range(order)], time, variables)


def _variable_mode(source: TensorInput, survey: Survey) -> int | None:
    last = len(source.shape) - 1
    if source.mode_orders()[1:] == ["time"]:
        # Time runs along the columns of this matrix, so each row is a series.
        return 0
    has_named_variables = source.roles is not None or source.container.variables
    if has_named_variables and source.shape[last] > 1:
        return last

    last_is_ordered = last in survey.evident.ordered
    in_own_units = survey.evident.variables
    # A long table may have one column of values, and a key that says what each row measures.
    last_lists_nothing = last_is_ordered or source.shape[last] == 1
    if in_own_units is not None and (last_lists_nothing or not survey.uncertain_variables):
        return in_own_units
    if last_is_ordered:
        return None
    return last
