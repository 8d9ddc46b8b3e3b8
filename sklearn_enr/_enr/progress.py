"""The progress bar."""

from typing import Any

from .._typing import Factors

# The share of what remains of a stage that each iteration is taken to cover.
_CREEP = 0.02
# About so much of a fit is done after the search, and after the last solve if a blend follows.
SEARCH_ENDS = 0.6
SOLVE_ENDS = 0.8


class Progress:
    """One bar for the whole fit. It only moves forwards, by an estimate of the share done."""

    def __init__(self, verbose: bool) -> None:
        self._bar: Any = None
        self._end = 0.0
        if verbose:
            from tqdm.auto import tqdm

            form = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
            self._bar = tqdm(desc="start", total=1.0, bar_format=form)

    def begin(self, stage: str, end: float) -> None:
        """Start a stage, after which a share `end` of the fit will be done."""
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)
            self._bar.update(max(self._end - self._bar.n, 0))
            self._end = max(end, self._end)

    def advance(self, factors: Factors) -> None:
        """A solver's callback. How many iterations remain is unknown, so the bar only creeps."""
        if self._bar is not None:
            self._bar.set_postfix(rank=factors[0].shape[1], refresh=False)
            self._bar.update(_CREEP * (self._end - self._bar.n))

    def finish(self) -> None:
        self._end = 1.0
        self.begin("fit", 1.0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
