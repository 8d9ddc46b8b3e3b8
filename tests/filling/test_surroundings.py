"""What is observed around an entry, against loops over the fibres."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.model import Model
from sklearn_enr._enr.structure import Structure
from sklearn_enr._filling.bands import lookup
from sklearn_enr._filling.bands.surroundings import Surroundings
from sklearn_enr._inputs.arrays.conversion import read_tensor
from sklearn_enr._observations import SQUARED, Units, model_tensor, observe_tensor

SHAPE, FLOOR = (9, 5, 12), 0.1


@pytest.fixture(params=[(True, False, True), (False, True, False)], ids=str)
def case(request, rng):
    """Data, a model, the indices of the gaps, and what surrounds them."""
    ordered, scales = request.param, rng.uniform(1, 5, 5)
    factors = [rng.standard_normal((length, 2)) for length in SHAPE]
    structure = Structure(Units(1, np.zeros(5), scales), tuple(0.0 if o else None for o in ordered))
    model = Model(np.ones(2), factors, np.ones(2), structure, False, 1.0, SQUARED)
    X = np.where(rng.random(SHAPE) < 0.6, np.nan, rng.standard_normal(SHAPE))
    X[2] = X[:, 1, 3] = X[4, 2] = np.nan
    logs, rows = np.log(FLOOR + abs(X - model_tensor(factors)) / scales[:, None]), []
    for index in (gaps := np.argwhere(np.isnan(X))):
        row = []
        for mode in range(3):
            fibre = X[(*index[:mode], slice(None), *index[mode + 1 :])]
            offsets = np.flatnonzero(~np.isnan(fibre)) - index[mode]
            rate = sum(1 / min(side[side > 0], default=np.inf) for side in (offsets, -offsets))
            depth = 2 / rate if rate else np.inf
            row.append(depth if ordered[mode] else len(offsets) * bool(mode))
        rows.append([*row, np.isfinite(X[index[0]]).sum(), np.nansum(logs[index[0]])])
    return X, model, gaps, np.transpose(rows)


def check(found, expected):
    assert_allclose([*found.fibres, *found[1:]], expected, rtol=1e-6, atol=1e-9)


def test_in_a_tensor(case):
    X, model, gaps, expected = case
    low_rank = model_tensor(model.factors)
    check(Surroundings.in_tensor(X, low_rank, model.units, model.ordered, FLOOR).at(gaps), expected)


def test_in_runs_of_entries(case, backend, monkeypatch):
    X, model, gaps, expected = case
    monkeypatch.setattr(lookup, "_RUN", 50)
    monkeypatch.setattr(lookup, "_DEVICE_CELLS", 300)
    check(lookup.look_up(observe_tensor(backend, backend.send(X)), model, FLOOR, gaps), expected)


def test_in_dask_chunks(case):
    X, model, gaps, expected = case
    data = read_tensor(da.from_array(X, (1, 3, 7)), np.nan).observe(NUMPY)
    check(lookup.look_up(data, model, FLOOR, gaps), expected)
