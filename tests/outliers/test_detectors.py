"""Each kind of fault in series, and the habits that are no fault."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sensors import drift

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr._outliers import windows
from sklearn_enr._outliers.detectors import jumps
from sklearn_enr._outliers.series import KINDS, SeriesDetectors
from sklearn_enr._outliers.stuck_runs import StuckRuns


def network(rng, steps=2000):
    """Six sensors of about unit spread, which share their weather."""
    own = 0.15 * drift((steps, 6), 0.5, rng)
    return drift((steps, 1), 0.95, rng) + own + np.arange(6)


class Detectors:
    """Those of a robust fit, without its slower parts."""

    def __init__(self, X):
        self.runs = StuckRuns.of(X, 0, 1)
        self.learned = SeriesDetectors.learn(X, self.runs, (), None, np.random.default_rng(0))[0]

    def __call__(self, X):
        """The scores, and the kind of each flagged entry."""
        found = self.learned.examine(X, self.runs, None)
        return found.scores, np.where(abs(found.scores) > 4, np.array(KINDS)[found.kinds], "")


@pytest.fixture(scope="module")
def detect():
    return Detectors(network(np.random.default_rng(1)))


def plant(X, kind, size):
    """A copy with a fault in column 2, and the steps that should be flagged."""
    X = X.copy()
    if kind == "spike":
        X[500, 2] += size
        return X, np.s_[500:501]
    if kind == "stretch":
        X[500:700, 2] += size
        return X, np.s_[500:700]
    X[400:800, 2] += size * np.hanning(400)
    return X, np.s_[550:650]


def test_levels_beside_a_jump_against_pandas(rng):
    values = np.where(rng.random((1, 90, 2)) < 0.3, np.nan, rng.normal(size=(1, 90, 2)))
    before, after = jumps._levels(values)
    seen = pd.Series(values[0, :, 1]).dropna()
    inner = seen.index[5:-5]
    assert_allclose(before[0, inner, 1], seen.rolling(5).median().shift(1)[inner])
    assert_allclose(after[0, inner, 1], seen.rolling(5).median().shift(-4)[inner])


def test_a_habit_counts_excursions_and_not_their_steps():
    sizes = np.array([0, 9, 9, 9, 9, 0, 2, 0, 3, np.nan, 1, 0])[None, :, None]
    peaks = windows.Runs(sizes > 0, ~np.isnan(sizes)).peaks(sizes)
    alarms = [windows.habit(peaks, fewest=count).item() for count in (1, 2, 3)]
    assert_allclose(alarms, 1.8 * np.array([9, 3, 2]))


@pytest.mark.parametrize("kind", ["spike", "stretch", "drift"])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_fault_is_named_and_its_score_grows_with_its_sign(kind, sign, detect, rng):
    clean = network(rng)
    medians = []
    for size in (2, 4, 8):
        X, steps = plant(clean, kind, sign * size)
        scores, kinds = detect(X)
        assert (kinds[steps, 2] == kind).all()
        assert (sign * scores[steps, 2] > 4).all()
        assert (np.delete(kinds, 2, axis=1) != "").mean() < 0.002
        medians.append(np.median(abs(scores[steps, 2])))
    assert min(np.diff(medians)) > 0.5


def test_a_stuck_run_has_one_sign_and_scores_higher_the_longer_it_is(detect, rng):
    clean = network(rng)
    levels = []
    for length in (40, 400):
        X = clean.copy()
        X[500 : 500 + length, 2] = X[500, 2]
        scores, kinds = detect(X)
        assert_array_equal(np.flatnonzero(kinds[:, 2] == "stuck"), 500 + np.arange(length))
        levels.append(abs(scores[500 : 500 + length, 2]).min())
        assert len(set(np.sign(scores[500 : 500 + length, 2]))) == 1
    assert levels[1] > levels[0] + 1


@pytest.mark.parametrize("n_series", [1, 2, 4])
def test_a_frozen_series_with_a_trend_is_stuck_however_few_its_companions(n_series, rng):
    X = (rng.normal(1, 1, (2000, 1)) + rng.normal(0, 1, (2000, n_series))).cumsum(axis=0)
    X[900:930, 0] = X[900, 0]
    assert (Detectors(X)(X)[1][900:930, 0] == "stuck").all()


@pytest.mark.parametrize("steps", [np.s_[:150], np.s_[-150:]])
def test_one_jump_bounds_a_fault_at_an_end_of_the_batch(steps, detect, rng):
    X = network(rng, 600)
    X[steps, 1] += 5
    kinds = detect(X)[1][:, 1]
    assert (kinds[steps] == "stretch").all()
    assert (kinds != "").sum() < 155


def test_a_stretch_may_begin_in_a_gap(detect, rng):
    X = network(rng)
    X[470:500, 1] = np.nan
    X[500:560, 1] += 3
    assert (detect(X)[1][500:560, 1] == "stretch").all()


@pytest.mark.parametrize("length, is_a_fault", [(6, False), (60, True)])
def test_the_longer_a_stretch_is_the_smaller_its_jumps_may_be(length, is_a_fault, rng):
    # This series dips by 1 for a few steps, once in a hundred.
    X = rng.normal(0, 0.02, (4000, 1))
    X[np.arange(4000) % 100 < 5] -= 1
    X[2020 : 2020 + length] -= 1.65
    kinds = Detectors(X)(X)[1][2020 : 2020 + length]
    assert set(kinds.ravel()) == {"stretch" if is_a_fault else ""}


@pytest.mark.parametrize("seed", range(12))
def test_a_stretch_casts_no_blame_on_the_series_that_it_helps_to_predict(seed):
    rng = np.random.default_rng(seed)
    X = drift((600, 1), 0.9, rng) + rng.uniform(-0.2, 0.2, (600, 4))
    X[200:260, 0] += [4, 2, -3][seed % 3]
    flagged = Detectors(X)(X)[1] != ""
    assert flagged[200:260, 0].all()
    assert not flagged[200:260, 1:].any()


def test_a_jump_that_all_the_series_share_is_no_fault(detect, rng):
    X = network(rng)
    X[500:700] += 2
    assert (detect(X)[1][505:695] != "").mean() < 0.01


@pytest.mark.parametrize("fault", ["offset", "zero", "frozen", "weak"])
def test_a_fault_in_a_tenth_of_the_record_is_not_its_standard(fault, rng):
    crowd = (
        100 * (1.2 + np.sin(np.arange(2000) * np.pi / 12)) * np.exp(0.2 * drift((2000,), 0.9, rng))
    )
    X = crowd[:, None] * rng.normal(1, 0.08, (2000, 6))
    bad = np.zeros(X.shape, bool)
    bad[900:1100, 3] = True
    X[bad] = {"offset": X[bad] + 200, "zero": 0, "frozen": X[900, 3], "weak": X[bad] / 5}[fault]
    flagged = Detectors(X)(X)[1] != ""
    assert flagged[bad & (crowd > 100)[:, None]].mean() > 0.9
    assert flagged[~bad].mean() < 0.005


def test_a_flicker_in_the_last_digit_is_no_spike_but_a_leap_is(rng):
    X = np.round(drift((3000, 3), 0.999, rng) + rng.normal(0, 0.02, (3000, 3)))
    detect = Detectors(X)
    assert not (detect(X)[1] != "").any()
    X[1500, 0] += 8
    assert detect(X)[1][1500, 0] == "spike"


def thermostat(rng):
    setting = rng.choice([16.0, 18, 21], 40).repeat(50)
    room = pd.Series(setting).ewm(alpha=0.05).mean() + rng.normal(0, 0.05, 2000)
    return np.c_[setting, room]


def lights(rng):
    is_on = (np.arange(60) % 2).repeat(rng.integers(15, 60, 60))
    return np.c_[400 * is_on + rng.normal(50, 3, len(is_on)), drift(is_on.shape, 0.95, rng)]


def meters(rng):
    use = np.exp(0.4 * drift((2100, 3), 0.8, rng))
    return use.reshape(3, 700, 3).cumsum(axis=1).reshape(2100, 3)


@pytest.mark.filterwarnings("ignore:On the validation entries")
@pytest.mark.parametrize("make", [thermostat, lights, meters])
def test_a_series_that_jumps_by_habit_is_left_alone(make, rng):
    X = make(rng)
    assert (abs(ENRRobustPCA(random_state=0).fit(X).outlier_scores(X)) > 4).mean() < 0.005


def test_cleaning_fills_a_long_fault_as_the_completer_would_and_changes_nothing_else(rng):
    truth = network(rng)
    X, steps = plant(truth, "stretch", 4)
    model = ENRRobustPCA(output="cleaned", random_state=0).fit(X)
    cleaned = model.transform(X)
    flagged = abs(model.outlier_scores(X)) > 4
    assert flagged[steps, 2].all()
    assert_array_equal(cleaned[~flagged], X[~flagged])
    completed = ENRCompleter(random_state=0).fit_transform(np.where(flagged, np.nan, X))
    errors = [abs(filled - truth)[steps, 2].mean() for filled in (cleaned, completed)]
    assert errors[0] < 1.25 * errors[1] < 0.25


@pytest.mark.parametrize("seed", range(3))
def test_time_is_found_among_sensors_along_a_pipe(seed):
    # The sensors are far more alike than the steps, and their spread differs from step to step.
    rng = np.random.default_rng(seed)
    slope = np.sin(np.arange(1000) / 5)[:, None] * np.linspace(0, 1, 50)
    X = rng.normal(size=(1000, 1)).cumsum(axis=0) + slope + rng.normal(0, 0.003, slope.shape)
    spikes = rng.random(X.shape) < 0.01
    X += 3 * X.std() * spikes
    model = ENRRobustPCA(random_state=seed).fit(X)
    assert list(model.chosen_params_["smooth_modes"]) == [0]
    flagged = abs(model.outlier_scores(X)) > 4
    assert flagged[spikes].all() and spikes[flagged].mean() > 0.9


def test_a_long_fault_is_found_although_a_component_could_follow_it(rng):
    X = drift((600, 2), 0.9, rng) @ rng.normal(size=(2, 30)) + rng.normal(0, 0.003, (600, 30))
    X[300:360, 7] += 3
    table = pd.DataFrame(X, pd.date_range("2025", periods=600, freq="h"))
    scores = ENRRobustPCA(random_state=0).fit(table).outlier_scores(table)
    assert (scores.iloc[300:360, 7] > 4).all()


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 8, 13])
def test_no_length_falls_between_a_spike_and_a_stretch(length, detect, rng):
    X = network(rng, 600)
    X[300 : 300 + length, 2] += 3
    kinds = detect(X)[1][300 : 300 + length, 2]
    assert set(kinds) == {"spike" if length < 3 else "stretch"}


@pytest.mark.parametrize("n_series", [1, 6])
def test_a_noisy_spell_is_found_unless_all_the_series_share_it(n_series, rng):
    clean = (0.3 * network(rng) + rng.normal(0, 0.1, (2000, 6)))[:, :n_series]
    noise = np.zeros(clean.shape)
    noise[700:850] = rng.normal(0, 0.8, (150, n_series))
    X = clean + noise * (np.arange(n_series) == 0)
    detect = Detectors(X)
    kinds = detect(X)[1]
    assert (kinds[700:850, 0] == "noisy").mean() > 0.8
    assert (np.delete(kinds, np.s_[690:860], axis=0) != "").mean() < 0.002
    if n_series > 1:
        assert not (detect(clean + noise)[1] == "noisy").any()


def test_the_surroundings_raise_scores_but_flag_nothing(detect, rng):
    X = network(rng)
    X[[480, 490, 500, 510], 2] += 3
    scores = abs(detect(X)[0][:, 2])
    assert np.flatnonzero(scores[400:600] > 4).tolist() == [80, 90, 100, 110]
    assert scores[470:520].min() > 3 > 1.5 > np.median(scores[600:])


def test_a_tenth_of_an_amount_is_found_among_more_series_than_a_covariance_allows(rng):
    X = 20 * np.exp(0.5 * drift((180, 1), 0.7, rng) + rng.normal(0, 0.2, (180, 90)))
    bad = np.zeros(X.shape, bool)
    bad[60:81, [3, 4]] = True
    X[bad] /= 10
    flagged = Detectors(X)(X)[1] != ""
    assert flagged[bad].mean() > 0.9
    assert flagged[~bad].mean() < 0.005


def test_small_faults_are_found_beside_great_peaks(rng):
    week = np.tile([1, 0.95, 0.95, 1, 1.15, 1.5, 1.3], 150)
    X = (1000 * week * rng.lognormal(0, 0.03, 1050))[:, None]
    for start in range(150, 1050, 170):
        X[start : start + 3] *= 4
    faults = np.arange(40, 1050, 170)
    X[faults] *= 0.65
    assert (Detectors(X)(X)[1][faults] == "spike").all()


def test_rare_showers_are_no_spikes(rng):
    rain = rng.exponential(2, 2000).round(1) * (rng.random(2000) < 0.03)
    X = np.c_[network(rng), rain]
    assert rain[Detectors(X)(X)[1][:, -1] == ""].sum() > 0.9 * rain.sum()


def storms(rng, steps):
    """Rain that falls at a tenth of the steps, in spells, with a long tail of amounts."""
    return (drift((steps,), 0.85, rng) > 1.28) * rng.lognormal(0, 1.2, steps).round(1)


@pytest.mark.parametrize("n_gauges", [1, 3])
def test_rain_that_nothing_predicts_keeps_its_total(n_gauges, rng):
    X = np.transpose([storms(rng, 6000) for _ in range(n_gauges)])
    assert X[Detectors(X)(X)[1] == ""].sum() > 0.93 * X.sum()


def test_a_shower_is_a_spike_where_gauges_that_always_agree_are_dry(rng):
    rain = storms(rng, 3000)
    X = (rain[:, None] * rng.lognormal(0, 0.1, (3000, 6))).round(1)
    dry = np.flatnonzero(np.convolve(rain, np.ones(9), "same") == 0)[::200]
    X[dry, 2] = np.quantile(rain[rain > 0], 0.99)
    assert (Detectors(X)(X)[1][dry, 2] == "spike").all()
    alone = X[:, 2:3]
    assert (Detectors(alone)(alone)[1][dry] == "").all()


@pytest.mark.parametrize("flickers", [False, True])
def test_water_at_freezing_point_is_not_stuck(flickers, rng):
    air = 4 + 8 * np.cos(np.arange(3000) * np.pi / 1500)
    water = air + rng.normal(0, 0.05, 3000) * (air > 0.3)
    if flickers:
        ice = rng.choice([-0.01, 0, 0.01], 30).repeat(100)
        water = np.where(air > 0, water, ice)
    X = np.c_[water.clip(-0.01 * flickers).round(2), air[:, None] + drift((3000, 2), 0.9, rng)]
    assert (Detectors(X)(X)[1][:, 0] == "stuck").mean() < 0.01


@pytest.mark.filterwarnings("ignore:On the validation entries")
@pytest.mark.parametrize("n_series", [1, 4])
def test_a_noisy_record_is_scored_alike_with_dates_and_without(n_series, rng):
    X = drift((1500, n_series), 0.99, rng) + rng.normal(0, 1, (1500, n_series))
    X[700:760, 0] += 12
    dated = pd.DataFrame(X, pd.date_range("2025", periods=1500, freq="h"))
    plain, with_dates = (ENRRobustPCA(random_state=0).fit(x).outlier_scores(x) for x in (X, dated))
    assert (plain[700:760, 0] > 4).mean() > 0.9
    assert_array_equal(abs(plain) > 4, abs(with_dates) > 4)
