"""The faults of a long record are replaced by a completer that learned from a stretch of it."""

import numpy as np
import pandas as pd
import pytest
import sensors

from sklearn_enr import ENRRobustPCA
from sklearn_enr._outliers import completer


@pytest.fixture(autouse=True)
def short_stretch(monkeypatch):
    monkeypatch.setattr(completer, "_MOST_STEPS", 500)


def test_the_stretch_holds_every_series_or_is_the_whole_record():
    sound = np.ones((2000, 4))
    sound[:, 0] = sound[:1200, 1] = sound[1700:, 2] = np.nan
    assert completer.samples_to_learn_from(sound, 0) == slice(1200, 1700)
    sound[800:, 3] = np.nan
    assert completer.samples_to_learn_from(sound, 0) == slice(0, 2000)


def test_a_fault_outside_the_stretch_is_cleaned_even_beside_a_new_site(rng):
    truth = sensors.drift((1500, 1), 0.95, rng) + 0.2 * sensors.drift((1500, 5), 0.7, rng)
    X = truth.copy()
    X[1300:1340, 1] += 8
    wide = pd.DataFrame(X, pd.date_range("2024", periods=1500, freq="h"), list("abcde"))
    table = wide.rename_axis("time").melt(var_name="site", ignore_index=False).reset_index()
    model = ENRRobustPCA(output="cleaned", keys=["time", "site"], random_state=0)
    model.fit(table[table.site != "e"])
    cleaned = model.transform(table).value.to_numpy().reshape(5, -1).T
    assert abs(cleaned - truth)[1300:1340, 1].mean() < 0.5
