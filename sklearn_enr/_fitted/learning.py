"""From observations to a member and its record. Tensors and long tables share these steps."""

from contextlib import closing
from typing import Any, cast

from .._enr.progress import Progress
from .._enr.robust.datafit import WithOutliers
from .._enr.task import Settings
from .._observations import Observations
from .._outliers import RobustMember, fit_robust
from .._search import Result, Task, fit
from .config import Config
from .record import FitRecord
from .warm_start import WarmStart


def learn(
    data: Observations, settings: Settings, config: Config, warm: WarmStart | None, **task: Any
) -> Result:
    """Fit one member to the `data`. The other arguments are fields of `Task`."""
    if not data.count:
        raise ValueError(
            f"Nothing is observed: every entry of X is missing (missing_values="
            f"{config.parameters['missing_values']!r}). At least one must be observed."
        )
    if warm is not None:
        task["earlier"] = warm.member.model
        task["start"] = warm.factors
    with closing(Progress(config.parameters["verbose"])) as progress:
        whole_task = Task(
            data=data,
            settings=settings,
            seed=config.draw_seed(),
            progress=progress,
            in_ensemble=config.always_validates,
            **task,
        )
        result = _fit_member(whole_task, config, warm)
        progress.finish()
    if warm is None:
        return result
    return warm.with_earlier_bands(result, data, settings)


def _fit_member(task: Task, config: Config, warm: WarmStart | None) -> Result:
    if not isinstance(config.datafit, WithOutliers):
        return fit(task)
    # Whoever sets a part of the objective gets that objective's outliers.
    by_score = config.datafit == WithOutliers() and isinstance(config.parameters["alpha"], str)
    earlier = None if warm is None else cast(RobustMember, warm.member)
    return fit_robust(task, by_score, earlier)


def record_of(result: Result, config: Config) -> FitRecord:
    outlier_alpha = None
    if isinstance(config.datafit, WithOutliers):
        model = result.member.model
        outlier_alpha = config.datafit.weight or float(model.loss.scaled(model.scale).weight)
    return FitRecord(
        penalty=(float(result.penalty[0]), float(result.penalty[1])),
        plain_penalty=(float(result.plain_penalty[0]), float(result.plain_penalty[1])),
        outlier_alpha=outlier_alpha,
        history=result.history,
        path=result.path,
        report=result.report,
    )
