"""A regularizer that is not a power. Install this folder, then pass `regularizer="log"`."""

import numpy as np
from numpy.typing import NDArray

from sklearn_enr.regularizers import Regularizer


class LogPenalty(Regularizer):
    """log(1 + norm / scale) for each vector: steep at zero, and nearly flat for large ones."""

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale

    def check(self, order: int) -> None:
        if not self.scale > 0:
            raise ValueError(f"scale must be positive; got {self.scale!r}.")

    def value(self, norms: NDArray, mode: int, order: int) -> NDArray:
        return np.log1p(norms / self.scale)

    def gradient(self, norms: NDArray, mode: int, order: int) -> NDArray:
        return 1 / (self.scale + norms)


if __name__ == "__main__":
    from sklearn_enr import ENRCompleter, datasets, testing

    testing.check_regularizer(LogPenalty())
    X, _ = datasets.make_completion((30, 30, 30), rank=4, random_state=0)
    print("Rank found:", ENRCompleter(regularizer=LogPenalty(), random_state=0).fit(X).rank_)
