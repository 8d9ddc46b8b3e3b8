"""Accuracy on traffic counts and a video. Both need --data."""

from argparse import Namespace

import numpy as np
from common import outside, print_table, run

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRobustPCA

SEED = 3
# The best RMSE of BGCP, HaLRTC and LRTC-TNN on each mask, from Xinyu Chen's transdim.
PUBLISHED = {
    "hangzhou": {"entries20": 24.90, "entries40": 25.90, "days20": 27.42, "days40": 29.03},
    "birmingham": {"entries10": 13.11, "entries30": 17.47, "days10": 23.26, "days30": 52.32},
}


def traffic(options: Namespace) -> None:
    rows = []
    for city, masks in PUBLISHED.items():
        if (truth := outside(options, city)) is None:
            continue
        for mask, published in list(masks.items())[: 1 if options.quick else None]:
            kept = outside(options, city, mask) > 0
            X, scored = np.where(kept & (truth > 0), truth, np.nan), ~kept & (truth > 0)
            ensemble = ENREnsemble(
                ENRCompleter(smooth_modes=(2,)), n_jobs=-1, random_state=SEED
            ).fit(X)
            fills = ENRCompleter(random_state=SEED).fit_transform(X), ensemble.transform(X)
            errors = [float(np.sqrt(np.mean((fill - truth)[scored] ** 2))) for fill in fills]
            lower, upper = ensemble.predict_interval(X)
            rows.append(
                [
                    f"{city} {mask}",
                    published,
                    *errors,
                    ((lower <= truth) & (truth <= upper))[scored].mean(),
                ]
            )
    print_table(["case", "best published", "defaults", "smooth ensemble", "90% coverage"], rows)


def video(options: Namespace) -> None:
    if (frames := outside(options, "hall")) is None:
        return
    moving = outside(options, "hall", "foreground15") > 0

    def best_f1(background: np.ndarray) -> float:
        hits = np.cumsum(moving.flat[np.argsort(-abs(frames[..., 15] - background), axis=None)])
        return float(np.max(2 * hits / (np.arange(1, hits.size + 1) + moving.sum())))

    model = ENRRobustPCA(3, smooth_modes={1: 1000.0}, random_state=SEED)
    low_rank = model.fit_transform(frames.reshape(-1, frames.shape[2])).reshape(frames.shape)
    rows = [
        ["per-pixel median", best_f1(np.median(frames, axis=2))],
        ["smooth time mode", best_f1(low_rank[..., 15])],
    ]
    print_table(["background", "best F1 on frame 15"], rows)


if __name__ == "__main__":
    run(__doc__, [traffic, video])
