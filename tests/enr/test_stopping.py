import pytest

from sklearn_enr._enr.path.stopping import Step, should_stop

PROGRESS = Step(0.2, 0.01)
FLAT = Step(0.0, 0.005)
DOUBTFUL = Step(0.01, 0.05)
EARLY = Step(-0.5, 0.01, early=True)


@pytest.mark.parametrize(
    "steps, expected",
    [
        ([], False),
        ([PROGRESS] * 30, False),
        ([PROGRESS, FLAT], True),
        ([PROGRESS, Step(-0.3, 0.05)], True),
        ([PROGRESS, Step(0.02, 0.001)], True),
        ([PROGRESS, Step(0.02, 0.001, length=0.25)], False),
        ([PROGRESS, DOUBTFUL], False),
        ([PROGRESS, DOUBTFUL, DOUBTFUL], True),
        ([PROGRESS, Step(0.1, 0.2), DOUBTFUL], True),
        ([DOUBTFUL, PROGRESS, DOUBTFUL], False),
        ([EARLY] * 10, False),
        ([DOUBTFUL, EARLY, DOUBTFUL], True),
        ([EARLY, FLAT], True),
    ],
)
def test_should_stop(steps, expected):
    assert should_stop(steps) is expected
