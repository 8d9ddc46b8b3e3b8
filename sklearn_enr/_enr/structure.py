"""What a fit takes the data to be like."""

from dataclasses import dataclass, field, replace

from .._observations import Units
from .._stored import stored
from .limits import Limits


@stored("structure")
@dataclass(frozen=True)
class Structure:
    """Units, order and bounds. Nothing else records them."""

    units: Units
    order: tuple[float | None, ...]
    """An ordered mode's strength of smoothing, which may be zero, and None for any other mode."""
    order_found: bool = False
    """Whether the fit found the order. New samples may then not have it."""
    limits: Limits = field(default_factory=Limits.none)

    @property
    def ordered(self) -> tuple[bool, ...]:
        return tuple(strength is not None for strength in self.order)

    @property
    def strengths(self) -> tuple[float, ...]:
        return tuple(strength or 0.0 for strength in self.order)

    @property
    def smooth_modes(self) -> dict[int, float]:
        """The parameter that gives this order."""
        return {j: float(each) for j, each in enumerate(self.order) if each is not None}

    @property
    def finds_series(self) -> bool:
        """Whether the samples were found, and not declared, to follow on from each other."""
        return self.order_found and self.ordered[0]

    def for_lone_samples(self) -> "Structure":
        return replace(self, order=(None, *self.order[1:]))
