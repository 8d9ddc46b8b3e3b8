"""Filled categories keep their own types in Polars and Arrow, in tables and in series."""

import numpy as np
import pandas as pd
import pytest

from sklearn_enr import ENRCompleter

LEVELS = ["small", "medium", "large"]


def columns(is_dated):
    """Every kind of category says how large x is. Returns the table and its gaps."""
    rng = np.random.default_rng(0)
    x = np.sin(np.arange(240) / 15)
    size = np.array(LEVELS)[np.digitize(x, [-0.5, 0.5])]
    table = pd.DataFrame({"x": x + rng.normal(0, 0.02, 240), "y": rng.normal(size=240)})
    table["text"] = pd.array(size, "string")
    table["nominal"] = pd.Categorical(size)
    table["ordinal"] = pd.Categorical(size, LEVELS, ordered=True)
    table["flag"] = pd.array(x > 0, "boolean")
    gaps = pd.DataFrame(rng.random(table.shape) < 0.15, columns=table.columns)
    if is_dated:
        table["time"] = pd.date_range("2025", periods=240)
        # Whole rows are lost, so only their neighbours in time can tell.
        gaps.loc[::9] = True
        gaps["time"] = False
    return table, gaps


@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_filled_categories_keep_their_types(library, is_dated):
    module = pytest.importorskip(library)
    truth, gaps = columns(is_dated)
    if library == "polars":
        given = module.from_pandas(truth.mask(gaps)).cast({"ordinal": module.Enum(LEVELS)})
    else:
        given = module.table(truth.mask(gaps))
    filled = ENRCompleter(fill_categories=True, random_state=0).fit_transform(given)
    assert filled.schema == given.schema
    filled = filled.to_pandas()
    assert list(filled.ordinal.cat.categories) == LEVELS
    for name in ("text", "nominal", "ordinal", "flag"):
        is_right = filled[name].to_numpy(object) == truth[name].to_numpy(object)
        assert is_right[~gaps[name]].all()
        assert is_right[gaps[name]].mean() > 0.85
