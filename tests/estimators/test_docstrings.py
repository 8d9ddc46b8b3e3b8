"""The shared parts of the docstrings line up with the rest, in every version of Python."""

import inspect

import pytest

from sklearn_enr._estimators.docstrings import with_shared_docs

WRITTEN = """A summary.

    Parameters
    ----------
    {sample_shape}
    own : int
        Its description.
    """


# Since Python 3.13, a class gets its docstring with the indentation stripped.
@pytest.mark.parametrize("docstring", [WRITTEN, WRITTEN.replace("\n    ", "\n")])
def test_shared_parameters_are_indented_like_the_others(docstring):
    documented = with_shared_docs(type("Estimator", (), {"__doc__": docstring}))
    lines = inspect.getdoc(documented).splitlines()[4:]
    assert lines[0].startswith("sample_shape : ")
    assert [len(line) - len(line.lstrip()) for line in lines] == [0, 4, 0, 4]
