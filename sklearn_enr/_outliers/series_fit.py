"""The part of a robust fit that finds series, and teaches their detectors."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .. import _tuning as tuning
from .._enr.model import Model
from .._enr.robust.noise import ALARM
from .._enr.units import slices_of
from .._filling import Member
from .._filling.fillers.season import Cycle
from .._search import Result, Task
from .._search.blend.cycles import cycles_to_try
from .._search.report import compare, trial
from .._search.structure.survey import Survey
from .._typing import Array
from .completer import fit_completer, samples_to_learn_from
from .doubt import confirmed, doubt_of_order
from .low_rank import LOCAL_ERROR, low_rank_scores, misfits_a_variable, report_flags
from .member import RobustMember
from .ranges import Ranges
from .rows import RowDetector
from .series import KINDS, SHORTEST, Findings, SeriesDetectors, as_series, restored, without_peaks
from .stuck_runs import StuckRuns
from .windows import rolling_median

# The CP model has a say beside the detectors in series of up to this many steps.
_SHORT_SERIES = 2 * SHORTEST
# A season's profile has seen every entry, and with fewer cycles than this it would follow them.
_FEWEST_CYCLES = 6
# With fewer columns than this, a matrix holds series side by side and not the frames of a video.
_FEWEST_FRAMES = 50
# A lone column is a series if its neighbours differ from chance by this many standard errors.
_EVIDENCE_OF_ORDER = 3


class Learned(NamedTuple):
    """What judges and repairs some series. The last field is what it found in the fitted ones."""

    stuck: StuckRuns
    detectors: SeriesDetectors
    row_detector: RowDetector | None
    doubt: float
    completer: Member
    completer_start: int
    findings: Findings


def is_an_undated_record(survey: Survey) -> bool:
    """Tell whether the rows of a matrix follow each other in time, although they have no dates.

    The search asks whether an order helps the CP model, and in noisy data it may not. The detectors
    need no such help, so for them the signs of order are enough.
    """
    task = survey.task
    shape = task.data.shape
    if task.values is None or len(shape) != 2 or task.labels[0] != "unknown":
        return False
    if not survey.finds_order or shape[0] < SHORTEST or shape[1] >= _FEWEST_FRAMES:
        return False
    if shape[1] == 1 and task.categories is None:
        # A lone column has no rest of its row, so any pattern among neighbours is worth using.
        steps = survey.variograms[0]
        return abs(1 - steps.near) > _EVIDENCE_OF_ORDER * steps.chance
    return {*survey.evident.ordered, *survey.uncertain_modes} == {0}


def has_series(task: Task, model: Model) -> bool:
    lengths = np.compress(model.ordered, model.shape)
    return len(lengths) == 1 and lengths[0] >= SHORTEST and task.values is not None


def _find_cycles(task: Task, values: Array, mode: int) -> list[Cycle]:
    ordinary = replace(task, tensor=without_peaks(values, mode))
    cycles = cycles_to_try(ordinary, [other == mode for other in range(values.ndim)])
    if task.settings.periods:
        return cycles
    return [cycle for cycle in cycles if _FEWEST_CYCLES * cycle.period <= values.shape[mode]]


def learn_series(task: Task, ranges: Ranges, may_be_a_table: bool, stuck: StuckRuns) -> Learned:
    """Learn the series along the mode of the `stuck` runs. None of this needs the CP model."""
    assert task.values is not None
    values = task.values()
    mode = stuck.mode
    cycles = _find_cycles(task, values, mode)
    rng = np.random.default_rng(task.seed)
    detectors, findings = SeriesDetectors.learn(values, stuck, cycles, task.clocks.get(mode), rng)

    ordered = [other == mode for other in range(values.ndim)]
    possible = np.where(ranges.following(values, ordered).absurd(values), np.nan, values)
    row_detector = None
    doubt = 0.0
    if mode < values.ndim - 1:
        # The series at one step make a row.
        row_detector = RowDetector.learn(possible, task.categories, values.ndim - 1 - mode)
        # A sorted table has no season.
        if may_be_a_table and not detectors.periods:
            doubt = doubt_of_order(values[: tuning.SAMPLE_SIZE])
        findings = confirmed(findings, values, task.categories, row_detector, doubt)

    sound = np.where(abs(findings.scores) > ALARM, np.nan, possible)
    samples = samples_to_learn_from(sound, mode)
    completer = fit_completer(task, [mode], sound[samples], samples)
    return Learned(stuck, detectors, row_detector, doubt, completer, samples.start, findings)


def with_detectors(
    task: Task, result: Result, robust: RobustMember, learned: Learned
) -> Result | None:
    """Add detectors along the ordered mode. Return None if the CP model predicts far better."""
    assert task.values is not None
    model = robust.model
    values = task.values()
    mode = learned.stuck.mode
    findings = learned.findings
    if result.splits and not _neighbours_predict_well(task, result, findings, mode):
        return None

    seen = ~np.isnan(findings.scores)
    result.report["flags"] = report_flags(np.argwhere(seen), findings.scores[seen], model.shape)
    sound = np.where(abs(findings.scores) > ALARM, np.nan, values)
    robust = replace(
        robust,
        stuck=learned.stuck,
        detectors=learned.detectors,
        row_detector=learned.row_detector,
        doubt=learned.doubt,
        low_rank_weight=_low_rank_weight(robust, sound, mode),
        completer=learned.completer,
        completer_start=learned.completer_start,
    )
    return result._replace(member=robust)


def _low_rank_weight(robust: RobustMember, sound: Array, mode: int) -> float:
    """Weigh the low-rank scores for a tensor of short series, such as curves of dose and response.

    Such series show the detectors little, and the many samples show the CP model much. The weight
    keeps it from flagging more than a hundredth of the entries that the detectors find `sound`.
    """
    if mode == 0 or sound.shape[mode] > _SHORT_SERIES:
        return 0.0
    seen = ~np.isnan(sound)
    scores = low_rank_scores(robust, np.argwhere(seen), sound[seen])
    return ALARM / max(float(np.quantile(abs(scores), 0.99)), ALARM)


def _neighbours_predict_well(task: Task, result: Result, findings: Findings, mode: int) -> bool:
    """Compare the detectors' fills with the CP model's on the validation entries, and report it."""
    assert task.values is not None
    values = task.values()
    model = result.member.model
    medians = []
    for split in result.splits:
        smooth = rolling_median(as_series(split.fold.hide(values), mode), 7)
        medians.append(restored(smooth, mode)[tuple(split.entries.indices.T)])
    indices = np.concatenate([split.entries.indices for split in result.splits])
    cells = tuple(indices.T)
    rivals = np.array([findings.fills[cells], result.predictions, np.concatenate(medians)])
    sizes = abs(values[cells] - rivals) / model.units.scales[slices_of(indices, model.units.mode)]
    # Uncapped, a method that follows the faults would look the best.
    local, low_rank, median = np.minimum(sizes, np.quantile(sizes, 0.9)) + 1e-100

    # The cap hides what a smooth model makes of a real jump. So it must beat a median too, which
    # keeps jumps, before its errors can stand for faults.
    ratio = min(local.mean(), median.mean()) / low_rank.mean()
    won = bool(task.settings.periods) or task.has_named_variables or ratio < LOCAL_ERROR
    won = won or misfits_a_variable(task, result)
    won = won or _follows_faults(cast(RobustMember, result.member), values, findings, mode)
    report = result.report
    report["tried"].append(trial(f"judging by neighbours along {{{mode}}}", ratio, won))
    groups = np.concatenate([split.groups for split in result.splits])
    report |= compare(model, local if won else low_rank, {"rolling median": median}, groups)
    report["capped"] = True
    return won


def _follows_faults(robust: RobustMember, values: Array, findings: Findings, mode: int) -> bool:
    """Tell whether the CP model takes long faults for signal, which validation rewards."""
    model = robust.model
    if 2 * len(model.weights) > values.size // values.shape[mode]:
        # It has nearly a component for each series, and so can follow any of them.
        return True
    is_long = (abs(findings.scores) > ALARM) & (findings.kinds != KINDS.index("spike"))
    indices = np.argwhere(is_long)
    if len(indices) < SHORTEST:
        return False
    scores = low_rank_scores(robust, indices, values[is_long])
    return bool(np.median(abs(scores)) < ALARM)
