"""An estimator's parameters, as the code that fits and applies models needs them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .._backend import NUMPY, Backend, available_backend, choose_backend
from .._enr.datafit import LeastSquares
from .._enr.task import Settings
from .._inputs.arrays.tensors import TensorInput
from .._inputs.parameters import read_request, read_settings
from .._inputs.reading import read_to_fit
from .._inputs.request import Request
from .._inputs.seeds import read_random_state


@dataclass(frozen=True)
class Config:
    """The parameters as they are at one call. They may have been set anew since the fit."""

    title: str
    """The name of the estimator's class."""
    parameters: Mapping[str, Any]
    datafit: LeastSquares
    active_backend: str
    """The name of tensorly's backend."""
    always_validates: bool = False
    """Whether entries are held out even if the parameters leave nothing to choose."""
    warns_of_data: bool = True
    """Whether to warn about the data. Of several fits to the same data, only the first does."""

    @property
    def n_threads(self) -> int | None:
        return self.parameters["n_threads"]

    @property
    def output(self) -> str:
        return self.parameters["output"]

    @property
    def max_gap(self) -> Any:
        return self.parameters.get("max_gap")

    @property
    def fills_unobserved(self) -> bool:
        return bool(self.parameters.get("fill_unobserved", True))

    @property
    def screens(self) -> bool:
        """Whether a fit sets aside the values that cannot be readings.

        A given alpha asks for the plain objective, and a robust fit must see them to flag them.
        """
        return self.datafit.fills_gaps and isinstance(self.parameters["alpha"], str)

    @cached_property
    def request(self) -> Request:
        request = read_request(self.parameters)
        if not isinstance(self.parameters["alpha"], str):
            # A given alpha asks for the plain objective.
            return request
        request = request._replace(finds_identifiers=True)
        if self.datafit.fills_gaps:
            return request._replace(finds_groups=not request.flat)
        # A robust fit judges traits like other values, and would take a month's turn for a fault.
        return request._replace(carries_date_parts=True, remembers_series=not request.flat)

    def settings(self, order: int) -> Settings:
        return read_settings(self.parameters, order, self.datafit)

    def draw_seed(self) -> int:
        return int(read_random_state(self.parameters["random_state"]).randint(2**31 - 1))

    def for_a_refit(self, **changes: Any) -> "Config":
        """Return the parameters with which a running model is fitted afresh to its own rows."""
        parameters = {**self.parameters, **changes}
        if not isinstance(parameters["init"], str):
            # A given start has the shape of the first batch.
            parameters["init"] = "auto"
        return replace(self, parameters=parameters, always_validates=True, warns_of_data=False)

    def backends_to_fit(self, owner: Backend, in_chunks: bool) -> tuple[Backend, Backend]:
        """Return the backend of `cp_`, and the one that computes, for input that `owner` holds."""
        chosen = choose_backend(self.parameters["backend"], self.active_backend, owner)
        if in_chunks:
            # Dask's chunks are worked on in NumPy.
            return NUMPY, NUMPY
        return chosen

    def backend_for(self, owner: Backend) -> Backend:
        """Return what a fit computes on. It may come from a machine with other libraries."""
        name = self.parameters["backend"]
        if name is not None:
            name = available_backend(name).name
        return choose_backend(name, self.active_backend, owner)[1]

    def placed(self, source: TensorInput) -> TensorInput:
        """Move an input to where the arithmetic will be done."""
        if self.backend_for(source.owner) == NUMPY:
            return source.on_host()
        return source

    def read(self, X: Any) -> TensorInput:
        """Read `X` for a new fit."""
        return self.placed(read_to_fit(X, self.request))
