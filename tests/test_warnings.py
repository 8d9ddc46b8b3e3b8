"""A warning names the caller's line, however deep in the package it arises."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import sklearn_enr
from sklearn_enr import ENRCompleter, ENREnsemble

QUICK = ENRCompleter(2, alpha=0.1, random_state=0)
CALLS = {
    "fit": lambda X: ENRCompleter(2, alpha=0.1).fit(X),
    "partial_fit": lambda X: ENRCompleter(2, alpha=0.1).partial_fit(X),
    "a pipeline": lambda X: make_pipeline(QUICK, "passthrough").fit_transform(X),
    "an ensemble": lambda X: ENREnsemble(QUICK, 2).fit(X),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_warnings_name_the_callers_line(call, rng):
    table = pd.DataFrame(rng.normal(size=(30, 3)), columns=list("abc"))
    table["empty"] = np.nan
    table["text"] = [f"{k},5" for k in range(30)]
    with pytest.warns(UserWarning) as caught:
        call(table)
    messages = " ".join(str(each.message) for each in caught)
    assert "look like numbers" in messages
    assert "Nothing is observed" in messages
    places = {(each.filename, each.lineno) for each in caught}
    assert places == {(__file__, call.__code__.co_firstlineno)}


def test_no_level_is_counted_by_hand():
    sources = Path(sklearn_enr.__file__).parent.rglob("*.py")
    warning = [path.name for path in sources if "warnings.warn" in path.read_text("utf-8")]
    assert warning == ["_warnings.py"]
