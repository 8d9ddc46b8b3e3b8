"""What each rule of the search is worth: the suite's errors and times with that rule off.

Each figure is the geometric mean, over the cases and two seeds, of the ratio to the defaults.
"""

import math
import time
from argparse import Namespace
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from cases import Case, real_cases
from common import publish, run, table

from sklearn_enr import ENRCompleter, _tuning, datasets

# The constants that switch each rule off.
RULES: dict[str, dict[str, float]] = {
    "Standardize variables": {"UNIT_RATIO": math.inf, "PLAIN_RATIO": math.inf},
    "Centre data in one unit": {"ONE_SIDED": math.inf},
    "Find ordered modes": {"ALIKE": 0},
    "Shape validation like the gaps": {"GAP_CORRELATION": math.inf},
    "Add splits when groups are few": {"MOST_SPLITS": 1},
    "Temper the worst validation errors": {"TEMPERED_GROUPS": 0},
    "Slow down while the rank catches up": {"SLOW_FALL": _tuning.FALL},
    "Jump to the residuals' level": {"MOST_SPREADS": math.inf},
    "Wait for components to lock in": {"LOCK_IN": math.inf},
    "Merge down to a clear rank": {"CLIFF": math.inf},
    "Centre the field on shared patterns": {"SHARED_PATTERNS": 0},
    "Weigh the blend by variable and distance": {"BLEND_PRIOR": math.inf},
}
SYNTHETIC = [((50,) * 3, 10, 0.9), ((50,) * 3, 10, 0.97), ((50,) * 3, 50, 0.9), ((60, 40), 3, 0.5)]
REAL = ["ETTh1, 50%", "Gapminder, decades", "Hangzhou, 90% of entries", "Birmingham, 30% of days"]


def suite(options: Namespace, seed: int) -> Iterator[Case]:
    for shape, rank, rate in [((12, 10, 8), 2, 0.5)] if options.quick else SYNTHETIC:
        X, truth = datasets.make_completion(shape, rank, missing_rate=rate, random_state=seed)
        yield Case(f"{shape}, rank {rank}, {rate:.0%} missing", X, truth, np.isnan(X), (), "RMSE")
    yield from real_cases(options, REAL)


def measure(case: Case, seed: int) -> tuple[float, float]:
    start = time.process_time()
    filled = ENRCompleter(n_threads=1, random_state=seed).fit_transform(case.X)
    return case.error(filled), time.process_time() - start


def rules(options: Namespace) -> None:
    runs = [(case, seed) for seed in range(2 - options.quick) for case in suite(options, seed)]
    defaults, rows = np.array([measure(*each) for each in runs]), []
    for rule, constants in RULES.items():
        with patch.multiple(_tuning, **constants):
            ratios = np.array([measure(*each) for each in runs]) / defaults
        worst = int(ratios[:, 0].argmax())
        harm = f"{ratios[worst, 0]:.2f} on {runs[worst][0].name}"
        rows.append([rule, *np.exp(np.log(ratios).mean(axis=0)), harm])
    header = ["Without this rule", "Error", "Processor time", "Worst error"]
    publish(options, "docs/method.md", "ablation", table(header, rows))


if __name__ == "__main__":
    run(__doc__, [rules])
