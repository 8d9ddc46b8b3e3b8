"""The outliers that people mean: spikes, bad cells, stuck sensors and moving objects."""

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter
from sklearn.datasets import load_sample_image, load_wine
from sklearn.metrics import average_precision_score

from sklearn_enr import ENRRobustPCA


def crossed_scene(rng, colours=(), plain=False):
    """Frames in changing light, their background, and where an object is."""
    scene = rng.random((24, 30, *colours))
    if plain:
        scene = np.outer(rng.uniform(0.3, 1, 24), rng.uniform(0.3, 1, 30))
    truth = np.multiply.outer(np.linspace(1.2, 0.8, 40), scene)
    moving = np.zeros(truth.shape, bool)
    for t in range(40):
        moving[t, 8:13, t * 25 // 39 :][:, :5] = True
    return np.where(moving, 2, truth) + 0.01 * rng.standard_normal(truth.shape), truth, moving


def test_spikes_in_mixed_units_raise_an_alarm(rng):
    clean = sensors.series(1500, rng)
    hit = rng.random(clean.shape) < 0.02
    X = clean + 4 * clean.std(axis=0) * hit * rng.choice([-1, 1], clean.shape)
    X[rng.random(X.shape) < 0.05] = np.nan
    model, seen = ENRRobustPCA(random_state=0).fit(X), ~np.isnan(X)
    scores, flagged = model.outlier_scores(X), model.decompose(X)[1] != 0
    assert_array_equal(np.isnan(scores), ~seen)
    assert_array_equal(flagged, abs(scores) > 4)
    assert flagged[hit & seen].mean() > 0.95
    assert flagged[~hit].mean() < 0.01
    assert average_precision_score(hit[seen], abs(scores[seen])) > 0.98


def test_bad_cells_in_a_table_whatever_the_batch(rng):
    table = load_wine(as_frame=True).data
    hit = rng.random(table.shape) < 0.03
    X = table + 8 * table.std().to_numpy() * hit
    model = ENRRobustPCA(random_state=0).fit(X)
    scores = model.outlier_scores(X)
    assert isinstance(scores, pd.DataFrame)
    assert (scores.to_numpy()[hit] > 4).mean() > 0.95
    assert_allclose(model.outlier_scores(X[5:6]), scores[5:6], atol=1e-6)


@pytest.mark.parametrize("given", [{}, {"max_rank": 3, "alpha": 1.0, "outlier_alpha": 0.5}])
def test_scores_of_noise_have_unit_spread(given, corrupted):
    X, truth = corrupted
    models = [ENRRobustPCA(**given, random_state=seed).fit(X) for seed in range(3)]
    noisy = truth + 0.1 * truth.std() * np.random.default_rng(1).standard_normal(X.shape)
    spreads = [model.outlier_scores(noisy).std() for model in models]
    assert np.median(spreads) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("offset", [0, 4])
def test_a_stuck_sensor_stays_out(offset, rng):
    clean = sensors.series(1500, rng)
    X, spread = clean.copy(), clean[:, 1].std()
    X[600:700, 1] = clean[600, 1] + offset * spread
    low_rank, outliers = ENRRobustPCA(random_state=0).fit(X).decompose(X)
    assert abs(low_rank - clean)[600:700, 1].mean() < 0.5 * spread
    assert (outliers[600:700, 1] != 0).mean() > 0.95


@pytest.mark.parametrize("time", [0, 1, 2])
@pytest.mark.parametrize("kind", [{}, {"colours": (3,)}, {"plain": True}])
def test_a_moving_object_stays_out_whichever_axis_is_time(time, kind, rng):
    X, truth, moving = (np.moveaxis(a, 0, time) for a in crossed_scene(rng, **kind))
    X[rng.random(X.shape) < 0.03] = np.nan
    background, objects = ENRRobustPCA(random_state=0).fit(X).decompose(X)
    assert abs(background - truth)[moving].mean() < 0.01
    assert (objects != 0)[moving & ~np.isnan(X)].all()
    assert (objects != 0)[~moving].mean() < 0.01


def test_new_frames_with_a_new_object_in_new_light(rng):
    X, truth, _ = crossed_scene(rng)
    model, new = ENRRobustPCA(random_state=0).fit(X), 1.5 * truth[:2]
    new[:, 2:14, 3:15] = -1
    assert abs(model.transform(new) - 1.5 * truth[:2]).max() < 0.03
    assert_allclose(model.transform(new[1:]), model.transform(new)[1:], atol=1e-6)


@pytest.mark.parametrize("part", [np.s_[150:246, 100:196], np.s_[::4, ::4]])
def test_a_speckled_picture(part, rng):
    """The whole picture is half flat sky, beside which its trees could pass for outliers."""
    truth = load_sample_image("china.jpg")[part] / 255
    X = np.where(rng.random(truth.shape) < 0.1, rng.random(truth.shape), truth)
    ours, median = ENRRobustPCA(random_state=0).fit_transform(X), median_filter(X, (3, 3, 1))
    assert np.linalg.norm(ours - truth) < 0.7 * np.linalg.norm(median - truth)
