"""The gain from averaging, against the errors of an actual mean."""

import numpy as np
import pytest

from sklearn_enr._search.bands.averaging import Errors, narrowing


@pytest.mark.parametrize("own", [0, 0.5, 1, 5])
def test_the_gain_is_read_off_the_entries_that_fits_share(own, rng):
    scales = np.exp(2 * rng.standard_normal(50_000))
    errors = rng.standard_normal(50_000) + own * rng.standard_normal((4, 50_000))
    held = [np.flatnonzero(rng.random(50_000) < 0.2) for _ in errors]
    fits = [Errors(cells, (row * scales)[cells]) for cells, row in zip(held, errors, strict=True)]
    assert narrowing(fits) == pytest.approx(errors.mean(axis=0).std() / errors.std(), abs=0.02)


def test_no_gain_is_claimed_without_evidence(rng):
    fits = [Errors(np.arange(5) + start, rng.standard_normal(5)) for start in (0, 5)]
    assert narrowing(fits) == narrowing(fits[:1]) == 1
