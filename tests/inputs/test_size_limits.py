"""Input past a limit of size in docs/limits.md is refused, before it is copied or fitted."""

import dask.array as da
import numpy as np
import pytest
import sparse

from sklearn_enr import ENRCompleter, ENRRobustPCA, scan_ranks
from sklearn_enr._backend import NUMPY
from sklearn_enr._observations.factory import observe_entries


def test_too_many_entries_for_one_process():
    # A broadcast array takes no memory.
    column = np.broadcast_to(0, 2**32)
    values = np.broadcast_to(1.0, 2**32)
    with pytest.raises(ValueError, match=r"4,294,967,296 observed entries.*Dask"):
        observe_entries(NUMPY, (5, 5), [column, column], values)


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("shape", [(2**40, 3), (3, 2**40), (3, 2**40, 3)])
def test_too_long_an_axis(kind, shape):
    X = sparse.COO([[0, 1]] * len(shape), [1.0, 2.0], shape)
    with pytest.raises(ValueError, match="an axis can be at most 4,294,967,295 long"):
        kind().fit(X)


def test_more_draws_than_memory_holds(small):
    X = small[0]
    model = ENRCompleter(random_state=0).fit(X)
    with pytest.raises(ValueError, match="too much for this machine's memory"):
        model.sample_fills(X, 10**12)


def test_a_scan_of_more_than_memory_holds():
    X = sparse.COO([[0, 1]] * 3, [1.0, 2.0], (10**5,) * 3)
    with pytest.raises(ValueError, match="too much for this machine's memory"):
        scan_ranks(X)


def test_local_fills_on_samples_too_large_for_a_slab():
    X = da.ones((50, 5000, 5000), chunks=(1, -1, -1))
    with pytest.raises(ValueError, match="samples are too large"):
        ENRCompleter(local=True).fit(X)
