"""`ENRRegressor` on ratings, beside damped offsets, gradient boosting and Surprise."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import installed, outside, publish, run, table, timed
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from sklearn_enr import ENRRegressor

DAMPINGS = (2, 5, 10, 20)


def cases(options: Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    if not options.quick and (lectures := outside(options, "insteval")) is not None:
        for count in (2, 4):
            yield f"Lectures, {count} keys", lectures[:, :count].astype(int), lectures[:, 4]
    rng, shrink = np.random.default_rng(0), 30 if options.quick else 1
    lengths, columns = (8000 // shrink, 1500 // shrink), []
    for length in lengths:
        activity = rng.lognormal(0, 1.3, length)
        columns.append(rng.choice(length, 150_000 // shrink, p=activity / activity.sum()))
    keys = np.unique(np.transpose(columns), axis=0)
    left, right = (rng.normal(0, 0.45, (n, 4))[k] for n, k in zip(lengths, keys.T, strict=True))
    y = (
        3.5
        + left[:, 0]
        + right[:, 0]
        + (left * right)[:, 1:].sum(1)
        + rng.normal(0, 0.7, len(keys))
    )
    yield "Simulated, with interactions", keys, y
    yield "The same, and a useless key", np.c_[keys, rng.integers(3000, size=len(y))], y


def damped_offsets(keys: Any, y: Any, others: Any, damping: float) -> np.ndarray:
    """A mean, and an offset for each label of the first two keys."""
    offsets, rest = np.zeros((2, max(keys.max(), others.max()) + 1)), y - y.mean()
    for mode in (1, 0) * 10:
        labels, length = keys[:, mode], offsets.shape[1]
        rest += offsets[mode, labels]
        counts = np.bincount(labels, minlength=length)
        offsets[mode] = np.bincount(labels, rest, length) / (counts + damping)
        rest -= offsets[mode, labels]
    return y.mean() + offsets[0, others[:, 0]] + offsets[1, others[:, 1]]


def boosting(keys: Any, y: Any, others: Any) -> np.ndarray:
    encoder = TargetEncoder(target_type="continuous")
    return (
        make_pipeline(encoder, HistGradientBoostingRegressor(random_state=0))
        .fit(keys, y)
        .predict(others)
    )


def surprise_svd(keys: Any, y: Any, others: Any, penalty: float) -> np.ndarray:
    import pandas as pd
    from surprise import SVD, Dataset, Reader

    frame = pd.DataFrame({"user": keys[:, 0], "item": keys[:, 1], "rating": y})
    data = Dataset.load_from_df(frame, Reader(rating_scale=(y.min(), y.max())))
    model = SVD(n_factors=10, n_epochs=60, reg_all=penalty, random_state=0)
    model.fit(data.build_full_trainset())
    return np.array([model.predict(user, item).est for user, item in others[:, :2].tolist()])


def ours(keys: Any, y: Any, others: Any) -> np.ndarray:
    return ENRRegressor(random_state=0).fit(keys, y).predict(others)


def ratings(options: Namespace) -> None:
    """A method with several settings is shown at its best, and charged for that run alone."""
    methods: dict[str, tuple[Any, list[tuple[float, ...]]]] = {
        "sklearn_enr": (ours, [()]),
        "Damped offsets": (damped_offsets, [(each,) for each in DAMPINGS]),
        "Gradient boosting": (boosting, [()]),
    }
    if with_surprise := installed(options, "surprise"):
        methods["Surprise `SVD`"] = surprise_svd, [(0.02,), (0.05,), (0.1,), (0.2,), (0.4,)]
    rows = []
    for name, keys, y in cases(options):
        train, row = np.random.default_rng(0).random(len(y)) < 0.8, [name]
        for method, settings in methods.values():
            runs = [timed(method, keys[train], y[train], keys[~train], *each) for each in settings]
            error, seconds = min((np.sqrt(np.mean((p - y[~train]) ** 2)), s) for p, s in runs)
            row.append(f"{error:.3f} in {seconds:.2g} s")
        rows.append(row)
    text = table(["RMSE", *methods], rows)
    publish(
        options, "docs/benchmarks.md", "ratings", text, packages=["scikit-surprise"] * with_surprise
    )


if __name__ == "__main__":
    run(__doc__, [ratings])
