"""Rows in groups lose next to nothing when their columns are too many for one block."""

import pickle

import numpy as np
import pandas as pd

from sklearn_enr import ENRCompleter


def errors_and_coverage(table, truth, keys):
    """Return the mean error of the fills, and the share of the truths that the draws span."""
    model = pickle.loads(pickle.dumps(ENRCompleter(keys=keys, random_state=0).fit(table)))
    columns = table.columns[: truth.shape[1]]
    gaps = table[columns].isna().to_numpy()
    error = abs(model.transform(table)[columns].to_numpy() - truth)[gaps].mean()
    draws = np.array([draw[columns] for draw in model.sample_fills(table, 9, random_state=0)])
    return error, ((draws.min(axis=0) <= truth) & (truth <= draws.max(axis=0)))[gaps].mean()


def as_table(values):
    return pd.DataFrame(values).add_prefix("x")


def test_a_wide_table_still_knows_its_groups(rng):
    school = np.arange(80).repeat(4)
    truth = rng.normal(size=(80, 64))[school] + rng.normal(0, 0.3, (320, 64))
    table = as_table(truth).mask(rng.random(truth.shape) < 0.05)
    by_school = table.fillna(table.groupby(school).transform("mean")).to_numpy()
    error, coverage = errors_and_coverage(table.assign(school=school), truth, ["school"])
    # The columns are unrelated, so a school's mean is nearly ideal. The overall one is far worse.
    assert error < 1.2 * np.nanmean(abs(by_school - truth)[table.isna()])
    # The range of nine draws holds a tenth one with a chance of 0.8.
    assert 0.72 < coverage < 0.9


def test_a_trial_with_many_variables_still_knows_each_arms_course(rng):
    arm = rng.integers(0, 2, 150)
    truth = rng.normal(0, 0.3, (150, 4, 16)).cumsum(axis=1)
    truth += arm[:, None, None] * rng.normal(size=(4, 16))
    truth = truth.reshape(600, 16)
    table = as_table(truth).mask(rng.random((600, 1)).repeat(16, axis=1) < 0.2)
    table = table.assign(id=np.arange(150).repeat(4), visit=np.tile(range(4), 150))
    error, coverage = errors_and_coverage(table.assign(arm=arm.repeat(4)), truth, ["id", "visit"])
    assert error < 0.27
    assert 0.72 < coverage < 0.9


def test_many_traits_fill_each_other_and_the_measurements(rng):
    causes = rng.normal(size=(100, 2))
    patient = np.arange(100).repeat(3)
    measurements = causes[patient] + rng.normal(0, 0.1, (300, 2))
    traits = causes @ rng.normal(size=(2, 100)) + rng.normal(0, 0.1, (100, 100))
    truth = np.c_[measurements, traits[patient]]
    gaps = np.c_[rng.random((300, 2)) < 0.1, (rng.random(traits.shape) < 0.1)[patient]]
    gaps[:15, :2] = True
    table = as_table(truth).mask(gaps).assign(id=patient, visit=np.tile(range(3), 100))
    filled = ENRCompleter(keys=["id", "visit"], random_state=0).fit_transform(table)
    errors = abs(filled.to_numpy()[:, :-2] - truth)
    assert errors[:15, :2].mean() < 0.25
    assert errors[gaps].mean() < 0.15
