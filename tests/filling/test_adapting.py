"""A fitted panel takes new labels in any of its keys, and is never fitted again for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRobustPCA
from sklearn_enr._filling.fillers.lenders import LoneSeries

VALUES = [*"abc"]


def as_table(cube):
    sites = [f"site {k:02}" for k in range(len(cube))]
    days = pd.date_range("2025", periods=cube.shape[1])
    index = pd.MultiIndex.from_product([sites, days], names=["site", "day"])
    return pd.DataFrame(cube.reshape(-1, 3), index, VALUES).reset_index()


def make_panel(rng, sizes=1.0):
    """Return the true and the given rows of 16 sites, which may have their own `sizes`."""
    waves = np.sin(np.arange(80)[:, None] / [3, 7])
    cube = np.einsum("pr,tr,vr->ptv", rng.normal(size=(16, 2)), waves, [[1, 1], [1, -1], [2, 1]])
    truth = as_table((cube + rng.normal(0, 0.02, cube.shape)) * sizes)
    return truth, truth.assign(**truth[VALUES].mask(rng.random((len(truth), 3)) < 0.2))


def split(table):
    """Return the first sites on the first days, and the other sites on the other days."""
    old_site = table.site < "site 08"
    early = table.day < "2025-02-10"
    return table[old_site & early], table[~old_site & ~early]


def relative_error(filled, given, truth):
    """Return the error in the gaps, over the spread of each site's variable."""
    truth = truth.loc[given.index]
    spreads = truth.groupby("site")[VALUES].transform("std")
    errors = abs(filled[VALUES] - truth[VALUES]) / spreads
    return errors.to_numpy()[given[VALUES].isna()].mean()


@pytest.mark.parametrize("keys", [["site", "day"], ["day", "site"]])
@pytest.mark.parametrize("units_of", [None, "site", "variable"])
def test_new_sites_at_new_dates_in_any_units(keys, units_of, rng):
    sizes = {
        None: 1.0,
        "site": 10.0 ** rng.uniform(-3, 3, (16, 1, 1)),
        "variable": np.array([1e-3, 1, 1e3]),
    }
    truth, given = make_panel(rng, sizes[units_of])
    old, new = split(given)
    standardize = None if units_of is None else [*keys, "variable"].index(units_of)
    model = ENRCompleter(keys=keys, standardize=standardize, local=False, random_state=0).fit(old)
    # The last two batches have some of the known sites, alone and beside new ones.
    later = given[given.day >= new.day.min()]
    for batch in (new, later[later.site < "site 05"], later[later.site > "site 04"]):
        assert relative_error(model.transform(batch), batch, truth) < 0.15


def test_bands_hold_at_new_sites_and_dates(rng):
    truth, given = make_panel(rng)
    old, new = split(given)
    lower, upper = ENRCompleter(random_state=0).fit(old).predict_interval(new)
    true = truth.loc[new.index, VALUES]
    inside = (lower[VALUES] <= true) & (true <= upper[VALUES])
    assert 0.8 < inside.to_numpy()[new[VALUES].isna()].mean() < 0.98


def test_bands_widen_for_a_batch_that_cannot_pin_its_times_down(rng):
    # Twelve sites show each day's six factors, and a single site does not.
    factors = [rng.normal(size=(length, 6)) for length in (12, 300, 3)]
    truth = as_table(np.einsum("pr,tr,vr->ptv", *factors) + rng.normal(0, 0.05, (12, 300, 3)))
    early = truth.day < "2025-03-01"
    model = ENRCompleter(random_state=0).fit(truth[early])
    true = truth[~early & (truth.site == "site 00")]
    gaps = rng.random((len(true), 3)) < 0.2
    lower, upper = model.predict_interval(true.assign(**true[VALUES].mask(gaps)))
    inside = (lower[VALUES] <= true[VALUES]) & (true[VALUES] <= upper[VALUES])
    assert 0.8 < inside.to_numpy()[gaps].mean() < 0.98


def test_the_values_that_score_hides_teach_nothing(rng):
    old, new = split(as_table(rng.normal(size=(16, 80, 3))))
    model = ENRCompleter(16, alpha=0.3, keys=["site", "day"], random_state=0).fit(old)
    assert model.rank_ == 16
    assert model.score(new) < 0.05


def test_categories_keep_the_order_of_the_fit(rng):
    table = as_table(rng.normal(size=(16, 80, 3)))
    # The commonest level, which comes first, is another in each part.
    is_up = rng.random(len(table)) < np.where(table.site < "site 08", 0.7, 0.3)
    table = table.assign(a=table.a + 10 * is_up, side=np.where(is_up, "up", "down"))
    old, new = split(table)
    model = ENRCompleter(fill_categories=True, random_state=0).fit(old)
    filled = model.transform(new.assign(side=new.side.mask(new.index % 5 == 0)))
    assert (filled.side == new.side).all()


def test_labels_of_another_kind_are_new_ones_unless_the_keys_were_named(rng):
    _, given = make_panel(rng)
    old, new = split(given)
    numbered = new.assign(site=new.site.str[-2:].astype(int))
    model = ENRCompleter(random_state=0).fit(old)
    with pytest.warns(UserWarning, match="held text in fit.*count as new"):
        assert_allclose(model.transform(numbered)[VALUES], model.transform(new)[VALUES])
    with pytest.raises(ValueError, match="held text in fit"):
        model.set_params(keys=["site", "day"]).fit(old).transform(numbered)


@pytest.mark.parametrize("estimator", [ENRCompleter(), ENRRobustPCA(output="cleaned")])
def test_a_new_variable_is_measured_in_its_own_units(estimator, rng):
    tables = make_panel(rng, np.array([1e3, 1, 1e-3]))
    truth, given = (table.melt(["site", "day"]) for table in tables)
    model = estimator.set_params(keys=["site", "day", "variable"], random_state=0)
    model.fit(given[given.variable != "c"])
    assert model.standardized_mode_ is not None
    gaps = given.value.isna() & (given.variable == "c")
    errors = (model.transform(given).value - truth.value)[gaps]
    assert abs(errors).mean() < 0.1 * truth.value[gaps].std()
    with pytest.warns(UserWarning, match=r"no value for the labels \['c'\] of 'variable'"):
        model.transform(given.assign(value=given.value.mask(given.variable == "c")))


def test_faults_are_found_at_new_sites_and_dates(rng):
    _, given = make_panel(rng)
    old, new = split(given)
    spiked = new.a.dropna().index[::40]
    new = new.assign(a=new.a + 5 * new.index.isin(spiked))
    model = ENRRobustPCA(output="cleaned", random_state=0).fit(old)
    scores = model.outlier_scores(new)[VALUES]
    assert (scores.a[spiked] > 4).all()
    assert (abs(scores.drop(spiked)) > 4).mean(axis=None) < 0.01
    lower, upper = ENREnsemble(model, 2, random_state=0).fit(old).predict_interval(new)
    assert (lower[VALUES] < upper[VALUES]).to_numpy()[new[VALUES].isna()].all()


def test_a_warm_start_goes_on_at_new_sites_and_dates(rng):
    truth, given = make_panel(rng)
    old, new = split(given)
    model = ENRCompleter(warm_start=True, random_state=0).fit(old)
    assert relative_error(model.fit_transform(new), new, truth) < 0.1


@pytest.mark.parametrize("n_new", [1, 2])
def test_new_places_among_a_few_long_series_with_a_category(n_new, rng):
    days = pd.date_range("2025", periods=120)
    index = pd.MultiIndex.from_product([[*"abcde"], days], names=["site", "day"])
    truth = index.to_frame(index=False)
    shared = np.tile(rng.normal(size=120).cumsum(), 5)
    truth["x"] = shared + rng.normal(0, 0.1, 600)
    truth["y"] = 2 * shared + rng.normal(0, 0.1, 600)
    truth["sky"] = rng.choice(["clear", "grey"], 600)
    table = truth.assign(x=truth.x.mask(rng.random(600) < 0.1))
    model = ENRCompleter(random_state=0).fit(table[:360])
    assert model._fitted.member.blend.has_lender(LoneSeries)

    new = table[360 : 360 + 120 * n_new]
    errors = (model.transform(new).x - truth.x)[new.index[new.x.isna()]]
    assert abs(errors).mean() < 0.3
