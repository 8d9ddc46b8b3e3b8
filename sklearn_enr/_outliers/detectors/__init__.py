"""The ways to find a fault in series. docs/contributing.md shows how to add one."""

from .base import Detector, Evidence, Verdict
from .drift import Drift
from .jumps import BetweenJumps
from .noisy import Noisy
from .spikes import Spikes
from .stuck import Stuck

# They take their turns in this order. Where several flag an entry, the first names the fault.
DETECTORS: dict[str, type[Detector]] = {
    "stuck": Stuck,
    "stretch": BetweenJumps,
    "drift": Drift,
    "noisy": Noisy,
    "spike": Spikes,
}

__all__ = ["DETECTORS", "Detector", "Evidence", "Verdict"]
