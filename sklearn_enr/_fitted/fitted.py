"""Everything that a fit learns, in one object that never changes."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._enr.model import Model
from .._filling import Member, Predictor
from .._filling.apply import Applied, Completion, Options, apply
from .._filling.categories import CategoryFiller
from .._filling.screening import Screen
from .._filling.traits import TraitFiller
from .._filling.unobserved import Unobserved
from .._inputs.arrays.coordinates import with_coordinates
from .._inputs.arrays.tensors import TensorInput
from .._inputs.reading import read_like
from .._inputs.recent.labels import positions
from .._inputs.schema import Schema
from .._observations import Fold
from .._stored import stored
from .._typing import Array
from .config import Config
from .diagnostics import warn_of_uninformed
from .features import Features
from .long_gaps import across_slabs, gap_limit
from .record import FitRecord
from .results import Results
from .screening import warn_of_set_aside


def sample_names(source: TensorInput) -> Array | None:
    """Return the samples' labels, if they are distinct and an array has dates on a later mode."""
    if source.roles is not None or not any(mode != 0 for mode in source.clocks()):
        return None
    names = source.axes.labels[0]
    if names is None or len(set(names.tolist())) < len(names):
        return None
    return names


@stored("fitted")
@dataclass(frozen=True)
class Fitted:
    """An estimator takes this over in one assignment, so no route can swap only a part of it."""

    predictor: Predictor
    schema: Schema
    features: Features
    record: FitRecord
    categories: CategoryFiller | None = None
    """It fills the levels of a table, once the numbers are filled."""
    land: Array | None = None
    """True at the positions on a map that no sample observed."""
    empty_variables: Array | None = None
    """True for each variable of its own kind that had no reading."""
    screen: Screen | None = None
    """It sets aside the values that cannot be readings."""
    traits: TraitFiller | None = None
    """It gives a group of a table's rows the traits that none of them has."""

    @property
    def member(self) -> Member:
        """The first of the predictor's members. Only an ensemble has others."""
        return self.predictor.members[0]

    @property
    def model(self) -> Model:
        return self.member.model

    def apply(self, X: Any, config: Config) -> Results:
        """Read samples like the fitted ones, and get ready to give any result for them."""
        source = self.read(X, config)
        if config.warns_of_data:
            warn_of_uninformed(self.member, source)
        if self.screen is None or source.is_lazy:
            return Results(self, source, config)
        found = source.storage.set_aside(self.screen)
        warn_of_set_aside(found, source)
        if len(found.values) or source.moved is not None:
            return Results(self, source, config)
        # The batch is clean, so no later step need screen it again.
        return Results(replace(self, screen=None), source, config)

    def read(self, X: Any, config: Config) -> TensorInput:
        """Read samples, which must match the fitted tensor in every mode but the first."""
        schema = self.schema
        source = read_like(X, config.request, schema.roles, schema.layout)
        source = config.placed(with_coordinates(source, schema.coordinates))
        self._check_sample_shape(source, config.title)
        schema.check(source)
        return source

    def _check_sample_shape(self, source: TensorInput, title: str) -> None:
        shape = list(self.model.shape)
        if source.moved is not None:
            for mode in source.moved.slices:
                shape[mode] = source.shape[mode]
        expected = tuple(shape[1:])
        given = source.shape[1:]
        if given != expected:
            raise ValueError(
                f"X has {math.prod(given)} features, but {title} is expecting "
                f"{math.prod(expected)} features as input: a sample must have shape {expected}, "
                f"not {given}."
            )

    def on(
        self,
        source: TensorInput,
        config: Config,
        completes: bool = False,
        hidden: Fold | None = None,
    ) -> Applied:
        """Adapt the predictor to the labels of `source`, in which the `hidden` entries are gaps.

        Values that cannot be readings are gaps too. If the result `completes` the caller's data,
        they come back as they were, and the gaps that the parameters leave open stay empty.
        """
        screen = self._screen_for(source)
        completion = None
        if completes:
            limit = gap_limit(config.max_gap, self.model.ordered, source.clocks())
            if limit is not None and source.is_lazy:
                source, limit = across_slabs(source, limit)
            totals = None if screen is None else screen.totals
            completion = Completion(limit, self._unobserved(source, config), totals)
        backend = config.backend_for(source.origin[0])
        places = self._places_of_samples(source)
        options = Options(backend, config.n_threads, completion, places, screen)
        return apply(self.predictor, source, options, hidden)

    def _screen_for(self, source: TensorInput) -> Screen | None:
        last_mode = len(source.shape) - 1
        if self.screen is None or source.moved is None or last_mode not in source.moved.slices:
            return self.screen
        return self.screen.for_variables(source.moved.slices[last_mode])

    def _unobserved(self, source: TensorInput, config: Config) -> Unobserved | None:
        """Return the places in `source` that stay empty, if there are any."""
        mode = self.model.units.variable_mode
        variables = self.empty_variables
        if source.moved is not None and mode in source.moved.slices:
            # These slices have other labels than in the fit, and their units are measured anew.
            variables = None
        if config.fills_unobserved or (self.land is None and variables is None):
            return None
        return Unobserved(self.land, variables, mode, self.model.ordered[0])

    def _places_of_samples(self, source: TensorInput) -> Array | None:
        """If the samples have names, return where each was in the fit, or -1 if it is new."""
        names = sample_names(source)
        fitted_names = self.schema.labels[0]
        if names is None or fitted_names is None or len(fitted_names) != self.model.shape[0]:
            return None
        return positions(names.tolist(), fitted_names.tolist())
