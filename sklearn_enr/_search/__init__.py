"""From observations to a fitted model, choosing whatever the user left open."""

from .fit import Fitter
from .outcome import Outcome, fit_everything
from .progress import Progress
from .results import Fit
from .settings import Settings

__all__ = ["Fit", "Fitter", "Outcome", "Progress", "Settings", "fit_everything"]
