"""The progress bar."""

from collections.abc import Callable
from typing import Any

from .._typing import Factors


class Progress:
    """One bar that restarts at each stage, since the number of stages is not known ahead."""

    def __init__(self, verbose: bool) -> None:
        self._bar: Any = None
        if verbose:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="start")

    def begin(self, stage: str, most_iterations: int) -> Callable[[Factors], None] | None:
        """Start a stage, and return the callback for its solver."""
        if self._bar is None:
            return None
        self._bar.set_description(stage, refresh=False)
        self._bar.reset(most_iterations)
        return self._advance

    def _advance(self, factors: Factors) -> None:
        self._bar.set_postfix(rank=factors[0].shape[1], refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()
