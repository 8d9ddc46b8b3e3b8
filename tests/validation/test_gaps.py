import numpy as np
import pytest
import sensors
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter

from sklearn_enr._backend import NUMPY
from sklearn_enr._filling.fillers.interpolation import distance_to_observed
from sklearn_enr._observations import observe_entries, observe_tensor
from sklearn_enr._validation import GapShape

SHAPE = (240, 30, 20)


def make_gaps(kind, rng):
    if kind == "mixture":
        return make_gaps("fibres", rng) | (rng.random(SHAPE) < 0.1)
    if kind == "outages":
        return sensors.outages(SHAPE, 12, 0.2, rng)
    if kind == "clouds":
        depth = gaussian_filter(rng.standard_normal(SHAPE), (4, 2, 0))
        return depth > np.quantile(depth, 0.8)
    shape, rate = {
        "scattered": (SHAPE, 0.3),
        "sparse": (SHAPE, 0.9),
        "fibres": ((240, 30, 1), 0.15),
        "blackouts": ((240, 1, 1), 0.2),
    }[kind]
    return np.broadcast_to(rng.random(shape) < rate, SHAPE)


def held_out(gaps):
    data = observe_tensor(NUMPY, np.where(gaps, np.nan, 1.0))
    fold = GapShape.of(data, (True, False, False), None, 0).fold(0, 0.1, 0)
    chosen = np.zeros(gaps.shape, bool)
    chosen[tuple(data.sample(fold).indices.T)] = True
    return chosen


@pytest.mark.parametrize(
    "kind", ["scattered", "sparse", "outages", "clouds", "fibres", "blackouts", "mixture"]
)
def test_validation_entries_are_as_far_from_the_data_as_the_gaps(kind, rng):
    gaps = make_gaps(kind, rng)
    chosen = held_out(gaps)
    assert chosen.sum() / (~gaps).sum() == pytest.approx(0.1, abs=0.05)
    for mode in range(3):
        real = distance_to_observed(gaps, mode)[gaps]
        copied = distance_to_observed(gaps | chosen, mode)[chosen]
        assert np.isinf(copied).mean() == pytest.approx(np.isinf(real).mean(), abs=0.15)
        assert np.log(copied.clip(max=50)).mean() == pytest.approx(
            np.log(real.clip(max=50)).mean(), abs=0.55
        )


def test_one_outage_is_copied_until_enough_is_held_out():
    gaps = np.zeros((2000, 5, 1), bool)
    gaps[100:150, 2] = True
    chosen = held_out(gaps)
    assert chosen.mean() > 0.05
    assert np.median(distance_to_observed(chosen, 0)[chosen]) > 8


@pytest.mark.parametrize("scattered, patch", [(0.02, (1, 1, 20)), (0.4, (1, 1, 1))])
def test_gaps_can_be_required_to_be_mostly_clumped(scattered, patch, rng):
    gaps = make_gaps("fibres", rng) | (rng.random(SHAPE) < scattered)
    data = observe_tensor(NUMPY, np.where(gaps, np.nan, 1.0))
    assert GapShape.of(data, (False,) * 3, None, 0).patch == (1, 1, 20)
    assert GapShape.of(data, (False,) * 3, None, 0, least_clumped=0.5).patch == patch


def test_land_is_not_copied(rng):
    gaps = rng.random((12, 60, 60)) < 0.2
    gaps[:, :35, :50] = True
    data = observe_tensor(NUMPY, np.where(gaps, np.nan, 1.0))
    assert GapShape.of(data, (False, True, True), None, 0).patch == (1, 1, 1)


def test_every_container_is_split_alike(backend, rng):
    X = np.where(make_gaps("outages", rng), np.nan, 1.0)
    columns = [backend.send(column) for column in np.nonzero(X == 1)]
    entries = observe_entries(backend, SHAPE, columns, backend.send(X[X == 1]))
    for data in (observe_tensor(backend, backend.send(X)), entries):
        fold = GapShape.of(data, (True, False, False), None, 0).fold(0, 0.1, 0)
        assert_array_equal(data.sample(fold).indices, np.argwhere(held_out(np.isnan(X))))


def test_an_outage_goes_on_across_absent_rows(rng):
    outages = sensors.outages(SHAPE, 12, 0.2, rng)
    present = rng.random((*SHAPE[:2], 1)) < 0.8
    data = observe_tensor(NUMPY, np.where(outages | ~present, np.nan, 1.0))
    mask = GapShape.of(data, [True, False, False], None, 0, present=present).mask
    for place, variable in np.ndindex(3, 3):
        steps = np.flatnonzero(present[:, place, 0])
        is_gap = outages[steps, place, variable]
        expected = np.interp(np.arange(SHAPE[0]), steps, is_gap, left=0, right=0) == 1
        assert_array_equal(mask[:, place, variable], expected)
