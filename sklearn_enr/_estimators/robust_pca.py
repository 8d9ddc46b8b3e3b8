"""Tensor robust PCA."""

from copy import copy
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from .. import _tuning as tuning
from .._inputs.tensors import DenseInput, TensorInput
from .._models.blend import along
from .._models.outliers import ALARM, NoiseSpread
from .._models.stuck import StuckRuns
from .._observations import Fold, Observations, Sample, model_at
from .._search import Fit
from .._typing import Array, Tensor
from .._validation import robust_spread
from ..regularizers import Regularizer
from ..solvers import Solver
from .docstrings import with_shared_docs
from .transformer import Solved, TensorEstimator


@with_shared_docs
class ENRRobustPCA(TensorEstimator, TransformerMixin, BaseEstimator):
    """Split a tensor, which may have gaps, into a low-rank part, sparse outliers and noise.

    Minimizes ``||observed(X - model - E)||^2 / 2 + alpha * sum(sizes ** p)
    + outlier_alpha * sum(|E| ** outlier_p)``. Its `score` is like R^2, on absolute errors capped
    at three robust standard deviations of the data.

    By default an entry is reported as an outlier if its `outlier_scores` is beyond 4 either way.
    With a number for `alpha`, `outlier_alpha` or `outlier_p`, the outliers are the objective's E.

    Parameters
    ----------
    {model_parameters}
    outlier_alpha : float or "auto", default="auto"
        The weight on the outliers, in the data's units. With ``outlier_p=1`` it is the residual
        at which an entry starts to be an outlier.
    outlier_p : float in (0, 1] or "auto", default="auto"
        1 is the l1 penalty. Below 1, large outliers lose their pull on the model. "auto" is 1/2,
        or 1 beside a numeric `outlier_alpha`.
    {sample_shape}
    output : {"low_rank", "outliers", "cleaned", "scores"}, default="low_rank"
        What `transform` returns: the model; the outliers, which are zero elsewhere; `X` with the
        model in place of its gaps and outliers; or each sample's coefficients.
    {run_parameters}

    Attributes
    ----------
    outlier_alpha_ : float
        The weight on the outliers.
    outlier_p_ : float
        Their exponent.
    {attributes}

    Examples
    --------
    >>> from sklearn_enr import ENRRobustPCA, datasets, metrics
    >>> X, truth = datasets.make_corrupted((30, 30, 30), rank=4, density=0.2, random_state=0)
    >>> low_rank, outliers = ENRRobustPCA(random_state=0).fit(X).decompose(X)
    >>> metrics.relative_error(truth, low_rank) < 0.03
    True
    """

    _outputs = ("low_rank", "outliers", "cleaned", "scores")
    _stored_spread: dict[str, Any]
    _stored_stuck: dict[str, Any] | None

    def __init__(
        self,
        max_rank: int | str = "auto",
        *,
        alpha: float | str = "auto",
        p: float | str = "auto",
        regularizer: str | Regularizer = "symmetric",
        solver: str | Solver = "auto",
        smooth_modes: Any = "auto",
        standardize: int | str | None = "auto",
        min_value: Any = "auto",
        max_value: Any = "auto",
        nonnegative: bool = False,
        missing_values: float = np.nan,
        outlier_alpha: float | str = "auto",
        outlier_p: float | str = "auto",
        sample_shape: tuple[int, ...] | None = None,
        output: str = "low_rank",
        init: Any = "auto",
        max_iter: int = 500,
        tol: float | str = "auto",
        warm_start: bool = False,
        backend: str | None = None,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def _upgrade_format_1(self, state: dict[str, Any]) -> None:
        super()._upgrade_format_1(state)
        if "_stored_model" in state:
            spread = NoiseSpread.even(state["_stored_model"]["threshold"] / ALARM)
            state |= {"_stored_spread": dict(vars(spread)), "_flags_by_score": False}
            state["_stored_stuck"] = None

    def _record(self, fit: Fit) -> None:
        super()._record(fit)
        given = vars(self)["outlier_alpha"]
        found = fit.model.loss.scaled(fit.model.scale).weight
        self.outlier_alpha_ = float(found if isinstance(given, str) else given)
        self.outlier_p_ = float(fit.model.outlier_p)
        # Whoever sets a part of the objective gets that objective's outliers.
        parts = (vars(self)[name] for name in ("alpha", "outlier_alpha", "outlier_p"))
        self._flags_by_score = all(isinstance(part, str) for part in parts)

    def _calibrate_scores(self, data: Observations, fit: Fit, continued: bool) -> None:
        """A flexible model's own residuals are too small, so validation entries are preferred."""
        model = fit.model
        if not continued:
            self._stored_stuck = None if fit.stuck is None else dict(vars(fit.stuck))
        if fit.splits:
            entries = Sample.join([split.entries for split in fit.splits])
            fitted = np.concatenate([split.predicted().values for split in fit.splits])
        elif continued and self._stored_spread["mode"] == (model.standardized_mode or None):
            return
        else:
            entries = data.sample(Fold(0, min(1, tuning.SAMPLE_SIZE / data.count)))
            fitted = model_at(model.with_scores(), entries.indices.T)
        self._stored_spread = dict(vars(NoiseSpread.of(entries, fitted, model.units)))

    def _own_choices(self) -> dict[str, Any]:
        return {"outlier_alpha": self.outlier_alpha_, "outlier_p": self.outlier_p_}

    def _stuck(self, batch: DenseInput, in_order: bool = True) -> Tensor | None:
        """True in stuck runs, if there are any. Those from sample to sample need a series."""
        if self._stored_stuck is None or not (in_order or self._stored_stuck["mode"]):
            return None
        stuck = StuckRuns(**self._stored_stuck).find(batch.owner.fetch(batch.values))
        return batch.owner.send(stuck) if stuck.any() else None

    def _solution(self, source: TensorInput) -> Solved:
        """With stuck runs as gaps."""
        if isinstance(source, DenseInput) and (stuck := self._stuck(source)) is not None:
            rest = source.owner.xp.where(stuck, np.nan, source.values)
            solved = super()._solution(DenseInput(source.container, rest))
            if self._stuck(source, solved.in_order) is not None:
                return solved
        return super()._solution(source)

    def _summary_lines(self) -> dict[str, str]:
        flags = f"scores beyond {ALARM:g}" if self._flags_by_score else "those of the objective"
        loss = f"outlier_alpha {self.outlier_alpha_:.3g}, outlier_p {self.outlier_p_:.3g}"
        return super()._summary_lines() | {"Outliers": f"{flags}; fitted with {loss}"}

    def _residuals(
        self, batch: DenseInput, low_rank: Tensor, solved: Solved
    ) -> tuple[Tensor, Tensor]:
        """The residuals, which are NaN in the gaps, and their units."""
        scales = batch.owner.send(along(solved.units.scales, solved.units.mode, low_rank.ndim))
        return batch.owner.cast(batch.values, float) - low_rank, scales

    def _scores(self, batch: DenseInput, low_rank: Tensor, solved: Solved) -> Tensor:
        residual, scales = self._residuals(batch, low_rank, solved)
        xp, residual = batch.owner.xp, residual / scales
        scores = residual / NoiseSpread(**self._stored_spread).at(low_rank / scales)
        if (stuck := self._stuck(batch, solved.in_order)) is None:
            return scores
        # Across a long gap the model may err by the variable's whole spread. A stuck value is an
        # outlier however plausible it is.
        beyond = xp.sign(residual) * xp.clip(abs(residual), ALARM + 0.1, np.inf)
        return xp.where(stuck, beyond, scores)

    def _compose(self, output: str, batch: DenseInput, low_rank: Tensor, solved: Solved) -> Tensor:
        model, xp = self._model, batch.owner.xp
        residual, scales = self._residuals(batch, low_rank, solved)
        if self._flags_by_score:
            flagged = abs(self._scores(batch, low_rank, solved)) > ALARM
        else:
            flagged = abs(residual) > model.threshold * scales
        if output == "cleaned":
            good = xp.where(flagged, np.nan, batch.values)
            fills = self._limits.clip(low_rank, good, solved.in_order)
            return xp.where(xp.isnan(good), batch.like_input(fills), batch.values)
        outliers, excess = xp.zeros_like(residual), residual[flagged]
        if not self._flags_by_score:
            scales = (outliers + scales)[flagged]
            pull = model.loss.evaluate((excess / scales).clip(-1e100, 1e100), xp)[1]
            excess = excess - pull * scales
        outliers[flagged] = excess
        return outliers

    def _scores_of(self, batch: DenseInput) -> Tensor:
        solved = self._solution(batch)
        return self._scores(batch, self._predictor.low_rank(solved, batch.owner), solved)

    def outlier_scores(self, X: Any) -> Any:
        """How far each entry lies from the low-rank part, in standard deviations of the noise.

        The noise is measured during `fit`, for each standardized variable and for each size of
        the fitted value. So scores can be compared across variables and across batches.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.

        Returns
        -------
        array
            Signed scores shaped like `X`, and NaN in its gaps. By default an entry is an outlier
            if its score is beyond 4 either way.

        Examples
        --------
        >>> from sklearn_enr import ENRRobustPCA, datasets
        >>> X, _ = datasets.make_corrupted((30, 20, 10), rank=3, density=0, random_state=0)
        >>> X[4, 5, 6] += 3
        >>> scores = ENRRobustPCA(random_state=0).fit(X).outlier_scores(X)
        >>> bool(scores[4, 5, 6] == abs(scores).max())
        True
        """
        source = self._read_like_fitted(X)
        self._warn_of_empty_samples(source)
        return source.container.wrap(self._map(source, copy(self)._scores_of))

    def _both_parts(self, batch: DenseInput) -> Tensor:
        solved = self._solution(batch)
        low_rank = self._expand(self._model.with_scores(solved.scores), batch.owner)
        outliers = self._compose("outliers", batch, low_rank, solved)
        return batch.owner.xp.stack([low_rank, outliers], 1)

    def decompose(self, X: Any) -> tuple[Any, Any]:
        """Split samples into their low-rank part and their outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.

        Returns
        -------
        low_rank, outliers : array
            Each shaped like `X`. What remains of `X` is noise.
        """
        source = self._read_like_fitted(X)
        self._warn_of_empty_samples(source)
        parts = self._map(source, copy(self)._both_parts, 2)
        return source.container.wrap(parts[:, 0]), source.container.wrap(parts[:, 1])

    def _goodness(self, values: Array, predictions: Array) -> float:
        deviations = abs(values - np.median(values))
        cap = 3 * (robust_spread(deviations) or deviations.mean() or 1.0)
        baseline = np.minimum(deviations, cap).mean() or 1.0
        return float(1 - np.minimum(abs(values - predictions), cap).mean() / baseline)
