import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sklearn_enr import ENRCompleter

PLUGIN = Path(__file__).parents[1] / "examples" / "log_penalty_plugin"
USE_BY_NAME = """
from sklearn.model_selection import GridSearchCV
from sklearn_enr import ENRCompleter, datasets
X, _ = datasets.make_completion((40, 12, 10), 3, missing_rate=0.4, random_state=0)
model = ENRCompleter(regularizer="log", random_state=0)
search = GridSearchCV(model, {"max_rank": [1, 6]}, cv=2, n_jobs=2, error_score="raise").fit(X)
print(search.best_estimator_.rank_, search.best_estimator_.p_)
"""


def test_an_installed_plugin_works_by_name_in_workers(tmp_path):
    source, site = shutil.copytree(PLUGIN, tmp_path / "source"), tmp_path / "site"
    install = [
        "pip",
        "install",
        "-q",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        source,
    ]
    subprocess.run([sys.executable, "-m", *install], check=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output(
        [sys.executable, "-c", USE_BY_NAME], env=environment, text=True
    )
    assert output.split() == ["3", "nan"]


def test_a_broken_plugin_hurts_only_whoever_asks_for_it(tmp_path, monkeypatch, small):
    (record := tmp_path / "faulty-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(
        "[sklearn_enr.solvers]\nbroken = no_such_module:Solver\nimpostor = pathlib:Path\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"'broken'.*no_such_module"):
        ENRCompleter(solver="broken").fit(small[0])
    with pytest.raises(ValueError, match="subclass of Solver"):
        ENRCompleter(solver="impostor").fit(small[0])
    with pytest.raises(ValueError, match="'als', 'bcde', 'broken'"):
        ENRCompleter(solver="unheard_of").fit(small[0])
    assert ENRCompleter(3, alpha=1.0, solver="bcde").fit(small[0]).rank_ == 3
