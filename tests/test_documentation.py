"""The docstrings, the manual's code and the examples all run."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

import sklearn_enr

ROOT = Path(__file__).parents[1]


def public_objects(module=sklearn_enr):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public_objects(member) if isinstance(member, ModuleType) else [member]


@pytest.mark.parametrize("member", list(public_objects()), ids=lambda member: member.__name__)
def test_docstring_examples(member):
    test = doctest.DocTestParser().get_doctest(member.__doc__, {}, member.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert attempted > failed == 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_code_and_links_in_the_manual(page):
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "manual"})
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "script",
    [*sorted(ROOT.glob("examples/*.py")), ROOT / "examples/log_penalty_plugin/enr_log_penalty.py"],
    ids=lambda script: script.name,
)
def test_examples(script, tmp_path, monkeypatch, capsys):
    if script.name == "backends.py":
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("name", ["paper", "real_data"])
def test_benchmarks_run(name, tmp_path):
    command = [sys.executable, ROOT / f"examples/benchmarks/{name}.py", "--quick"]
    assert subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"MPLBACKEND": "Agg"})
