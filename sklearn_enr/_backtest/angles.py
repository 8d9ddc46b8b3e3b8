"""Which variables are directions, whose errors are measured round the dial."""

from typing import Any

from .._estimators.completer import ENRCompleter
from .._filling.scales.base import Scale
from .._inputs.request import Request
from .._search.scales.angles import VALUES_FOR_A_DIAL, find_dials
from .._search.structure.variables import sample_for
from .cells import Cells


def find_angles(X: Any, request: Request, cells: Cells, seed: int) -> Scale | None:
    """Return the scale of the variables that a default fit takes for angles, if there are any."""
    mode = cells.modes.variables
    n_variables = 1 if mode is None else cells.source.shape[mode]
    _, turns = find_dials(sample_for(cells.data, mode, VALUES_FOR_A_DIAL), mode, n_variables)
    if not turns.any():
        return None
    # Other quantities may span a dial by chance, and only a fit can tell them from angles.
    model = ENRCompleter(random_state=seed).set_params(
        keys=request.keys,
        missing_values=request.missing_values,
        fill_categories=request.fill_categories,
    )
    scales = model.fit(X)._fitted.member.scales
    return next((scale for scale in scales if scale.wraps), None)
