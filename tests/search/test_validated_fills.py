"""What is validated is what is returned."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import sensors

from sklearn_enr import ENRCompleter, datasets
from sklearn_enr._backend import NUMPY
from sklearn_enr._filling import Batch
from sklearn_enr._search.blend import choice


def meters(rng):
    return rng.gamma(4, 1, (3000, 2)).cumsum(axis=0)


def meters_and_their_total(rng):
    parts = meters(rng)
    return np.c_[parts, parts.sum(axis=1)]


def shares(rng):
    return 100 * rng.dirichlet([6, 3, 2, 0.5], 200)


def drifting_shares(rng):
    parts = np.exp(sensors.drift((300, 3), 0.95, rng))
    return 100 * parts / parts.sum(axis=1, keepdims=True)


def showers(rng):
    return (sensors.drift((300, 1), 0.9, rng) + sensors.drift((300, 3), 0.9, rng)).clip(0) ** 2


def panel(rng):
    return np.stack([sensors.series(40, rng) for _ in range(6)])


def clipped_cube(rng):
    cube = datasets.make_low_rank((15, 12, 10), 2, random_state=0)
    return (cube / cube.std() + rng.normal(0, 0.3, cube.shape)).clip(-1, 1)


def hide(truth, rng):
    return np.where(rng.random(truth.shape) < 0.1, np.nan, truth)


@pytest.mark.parametrize(
    ("make", "local", "tolerance"),
    [
        (meters_and_their_total, "auto", 1e-3),
        (meters_and_their_total, False, 1e-3),
        (showers, "auto", 1e-3),
        (panel, "auto", 1e-3),
        # The validated relations were learned from half of the rows, and the returned from all.
        (shares, "auto", 0.03),
        (drifting_shares, "auto", 0.03),
        # Here the search's own scores are used, which its trials leave a little short of converged.
        (clipped_cube, False, 0.05),
    ],
)
def test_validation_sees_the_finished_fill(make, local, tolerance, rng, monkeypatch):
    """The returned fit, with a split's CP model, must fill that split as it was validated."""
    module = sys.modules["sklearn_enr._search.fit"]
    measure = module._with_measured_errors
    results = []

    def record(task, result):
        results.append(measure(task, result))
        return results[-1]

    monkeypatch.setattr(module, "_with_measured_errors", record)
    # Otherwise the returned fillers would have learned from the entries that are hidden below.
    monkeypatch.setattr(choice, "_taught_every_entry", lambda trials, blend: blend)
    X = hide(make(rng), rng)
    ENRCompleter(local=local, random_state=0).fit(X)

    (result,) = results
    returned = []
    truth = []
    for split in result.splits:
        member = replace(result.member, model=replace(split.model, tol=result.member.model.tol))
        fills = member.fill(Batch(split.fold.hide(X), NUMPY)).fills
        returned.extend(fills[tuple(split.entries.indices.T)])
        truth.extend(split.entries.values)
    difference = abs(result.predictions - returned).mean()
    assert difference < tolerance * abs(result.predictions - truth).mean()


def lines(X):
    steps = np.arange(len(X))
    return np.transpose([np.interp(steps, steps[x == x], x[x == x]) for x in X.T])


def test_meters_that_only_look_related_are_filled_from_their_neighbours(rng):
    truth = meters(rng)
    X = hide(truth, rng)
    gaps = np.isnan(X)
    model = ENRCompleter(random_state=0).fit(X)
    assert abs(model.transform(X) - truth)[gaps].mean() < 1.1 * abs(lines(X) - truth)[gaps].mean()
    lower, upper = model.predict_interval(X)
    assert ((lower <= truth) & (truth <= upper))[gaps].mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("local", [True, False])
def test_a_true_total_is_kept_beside_a_false_relation(local, rng):
    """With no local fills, the scores must be solved exactly enough for so small an error."""
    truth = meters_and_their_total(rng)
    X = hide(truth, rng)
    gaps = np.isnan(X)
    filled = ENRCompleter(local=local, random_state=0).fit_transform(X)
    assert abs(filled[:, 0] + filled[:, 1] - filled[:, 2]).mean() < 0.01
    assert abs(filled - truth)[gaps].mean() < 0.5 * abs(lines(X) - truth)[gaps].mean()


def test_a_series_that_was_never_observed_is_not_left_to_the_mixture(rng):
    """The CP model can infer it from its place and its variable, and a mixture of steps cannot."""
    truth = np.einsum("t,i,j->tij", sensors.drift((400,), 0.9, rng), [1, 2, 1.5], [1, 1.2, 1.4])
    X = hide(truth + rng.normal(0, 0.05, truth.shape), rng)
    X[:, 1, 1] = np.nan
    model = ENRCompleter(random_state=0)
    errors = abs(model.fit_transform(X) - truth)[:, 1, 1]
    assert errors.mean() < 0.6 * abs(truth[:, 1, 1]).mean()
