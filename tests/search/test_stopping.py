import pytest

from sklearn_enr._search.stopping import Step, should_stop

PROGRESS = Step(0.2, 0.01, early=False)
FLAT = Step(0.0, 0.005, early=False)
UNCERTAIN = Step(0.01, 0.05, early=False)
EARLY = Step(-0.5, 0.01, early=True)


@pytest.mark.parametrize(
    "steps, expected",
    [
        ([], False),
        ([PROGRESS] * 30, False),
        ([PROGRESS, FLAT], True),
        ([PROGRESS, Step(-0.3, 0.05, early=False)], True),
        ([PROGRESS, Step(0.01, 0.001, early=False)], True),
        ([PROGRESS, UNCERTAIN], False),
        ([PROGRESS, UNCERTAIN, UNCERTAIN], True),
        ([PROGRESS, Step(0.1, 0.2, early=False), UNCERTAIN], True),
        ([UNCERTAIN, PROGRESS, UNCERTAIN], False),
        ([EARLY] * 5, False),
        ([EARLY] * 6, True),
        ([EARLY] * 5 + [PROGRESS] + [EARLY] * 5, False),
        ([EARLY] * 3 + [UNCERTAIN], True),
    ],
)
def test_should_stop(steps, expected):
    assert should_stop(steps) is expected
