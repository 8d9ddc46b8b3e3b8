"""What a pickle or a clone of an estimator holds."""

import multiprocessing
import os
from typing import Any

import tensorly as tl

from .. import _formats


class PickleMixin:
    """Stamps the stored format, and carries tensorly's active backend into worker processes."""

    _inherited_backend: str | None = None
    _get_param_names: Any

    def __getstate__(self) -> dict[str, Any]:
        state = _formats.dump(super().__getstate__())  # type: ignore[arg-type]
        state.pop("_inherited_backend", None)
        # joblib's workers start on NumPy whatever their parent has chosen.
        name = self._active_backend()
        if name != "numpy" and not hasattr(self, "n_features_in_"):
            state["_sender"] = os.getpid(), name
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _formats.load(state, type(self).__name__, self._get_param_names())
        sender, name = state.pop("_sender", (None, None))
        if name and sender != os.getpid() and multiprocessing.parent_process() is not None:
            state["_inherited_backend"] = name
        super().__setstate__(state)  # type: ignore[misc]

    def __sklearn_clone__(self) -> Any:
        cloned = super().__sklearn_clone__()  # type: ignore[misc]
        if self._inherited_backend:
            cloned._inherited_backend = self._inherited_backend
        return cloned

    def _active_backend(self) -> str:
        return self._inherited_backend or tl.get_backend()
