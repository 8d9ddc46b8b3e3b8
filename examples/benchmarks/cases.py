"""Real tensors with some entries hidden. docs/benchmarks.md says where each is published.

`real_cases(options)` yields them. The gaps are fixed: published masks where there are any, and
otherwise drawn from seed 0.
"""

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from common import outside
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

Mask = Callable[[tuple[int, ...]], np.ndarray]


@dataclass(frozen=True)
class Case:
    """A completion problem."""

    name: str
    X: np.ndarray
    """The input, with NaN in the data's own gaps and in the hidden entries."""
    truth: np.ndarray
    scored: np.ndarray
    time: tuple[int, ...]
    """The axes that together run along a series, slowest first."""
    metric: str
    """RMSE, MAE, or MAE/sd, which divides each variable's errors by its `unit`."""
    unit: Any = 1.0
    published: tuple[str, float] | None = None
    """The best published method on this mask, and its error."""
    period: int | None = None
    """The steps in a day, which a seasonal rival is told."""

    def error(self, filled: np.ndarray) -> float:
        errors = ((filled - self.truth) / self.unit)[self.scored]
        return float(np.sqrt(np.mean(errors**2)) if self.metric == "RMSE" else abs(errors).mean())


def deviations(tensor: np.ndarray) -> np.ndarray:
    """Of each variable, with the variables on the last axis."""
    return np.nanstd(tensor.reshape(-1, tensor.shape[-1]), axis=0)


def scattered(rate: float) -> Mask:
    return lambda shape: np.random.default_rng(0).random(shape) < rate


def runs(axis: int, length: int, rate: float = 0.2) -> Mask:
    """Outages that start at random and last `length` steps. They may overlap."""

    def mask(shape: tuple[int, ...]) -> np.ndarray:
        padded = tuple(n + length * (j == axis) for j, n in enumerate(shape))
        starts = scattered(-np.log1p(-rate) / length)(padded)
        down = maximum_filter1d(starts, length, axis, origin=(length - 1) // 2)
        return np.delete(down, np.s_[:length], axis)

    return mask


def clouds(shape: tuple[int, ...]) -> np.ndarray:
    """Blobs over a quarter of a stack of maps."""
    noise = np.random.default_rng(0).standard_normal(shape)
    thickness = gaussian_filter(noise, shape[1] / 30, axes=(1, 2))
    return thickness > np.percentile(thickness, 75)


def transdim_entries(shape: tuple[int, ...]) -> np.ndarray:
    """90% of the entries, drawn as in the LATC notebook of Chen's transdim."""
    places, days, slots = shape
    return np.random.RandomState(1000).rand(places, slots, days).swapaxes(1, 2) <= 0.9


def transdim_blackouts(shape: tuple[int, ...]) -> np.ndarray:
    """30% of the six-slot windows, at every place at once, from the same notebook."""
    dark = np.random.RandomState(1000).rand(shape[1], shape[2] // 6) <= 0.3
    return np.broadcast_to(np.repeat(dark, 6, axis=1), shape)


def _case(name: str, truth: np.ndarray, hidden: np.ndarray, *rest: Any, **more: Any) -> Case:
    X = np.where(hidden, np.nan, truth)
    return Case(name, X, truth, np.isnan(X) & ~np.isnan(truth), *rest, **more)


def _variables(time: int, mask: Mask, name: str, read: Any) -> Case:
    truth = read()
    return _case(name, truth, mask(truth.shape), (time,), "MAE/sd", deviations(truth))


def _series(period: int | None, mask: Mask | None, name: str, read: Any) -> Case:
    """Steps x series. With no `mask`, the file has its own."""
    truth = read()
    hidden = read("hidden") > 0 if mask is None else mask(truth.shape)
    return _case(name, truth, hidden, (0,), "MAE/sd", deviations(truth), period=period)


def _sea(name: str, read: Any) -> Case:
    return _case(name, read(), clouds(read().shape), (0,), "MAE")


def _picture(name: str, read: Any) -> Case:
    first = read()[0]
    return _case(name, first, scattered(0.8)(first.shape), (0,), "MAE")


def _aqi(name: str, read: Any) -> Case:
    case = _case(name, read(), read("hidden") > 0, (1,), "MAE", published=("PriSTI", 9.03))
    case.scored[read("scored") == 0] = False
    return case


def _tsi_bench(key: str, best: float, name: str, read: Any) -> Case:
    test = slice(24 * 580, 24 * 722)  # The networks train on the days before these.
    hidden = read(key)[test] > 0
    return _case(name, read()[test], hidden, (0,), "MAE/sd", read("std"), ("SAITS", best))


def _traffic(mask: str | Mask, published: tuple[str, float], name: str, read: Any) -> Case:
    truth = read()
    truth[truth == 0] = np.nan
    if callable(mask):
        hidden, time = mask(truth.shape), (1, 2)
    elif mask.startswith("hidden"):
        hidden, time = read(mask) > 0, (2,)
    else:
        hidden, time = read(mask) == 0, (1, 2)
    return _case(name, truth, hidden, time, "RMSE", published=published)


def _lrtc_tnn(city: str, errors: dict[str, float]) -> dict[str, Any]:
    return {
        f"{city.title()}, {key[-2:]}% of {key[:-2]}": (
            city,
            partial(_traffic, key, ("LRTC-TNN", error)),
        )
        for key, error in errors.items()
    }


# Each case's file, and what builds it.
BUILDERS: dict[str, tuple[str, Callable[[str, Any], Case]]] = {
    "Beijing air, scattered": ("beijing_air", partial(_variables, 1, scattered(0.2))),
    "Beijing air, outages": ("beijing_air", partial(_variables, 1, runs(1, 24))),
    "UCI air, scattered": ("uci_air", partial(_variables, 0, scattered(0.2))),
    "UCI air, outages": ("uci_air", partial(_variables, 0, runs(0, 24))),
    "ETTh1, outages": ("etth1", partial(_variables, 0, runs(0, 24))),
    "Gapminder, scattered": ("gapminder", partial(_variables, 1, scattered(0.3))),
    "Gapminder, decades": ("gapminder", partial(_variables, 1, runs(1, 10))),
    "PhysioNet, scattered": ("physionet", partial(_variables, 1, scattered(0.1))),
    "Flux tower, two-day gaps": ("flux", partial(_series, 48, runs(0, 96))),
    "Solar power, day-long gaps": ("solar", partial(_series, 96, runs(0, 96))),
    "Solar power, scattered": ("solar", partial(_series, 96, scattered(0.2))),
    "Taxi demand, day-long gaps": ("taxi_demand", partial(_series, 48, runs(0, 48))),
    "Taxi demand, scattered": ("taxi_demand", partial(_series, 48, scattered(0.2))),
    "Ammonium, published gaps": ("nh4", partial(_series, 144, None)),
    "Daily rain, month-long gaps": ("rain", partial(_series, None, runs(0, 30))),
    "Road speeds, scattered": ("metr_la", partial(_series, None, scattered(0.2))),
    "Sea surface, clouds": ("sst_alboran", _sea),
    "Picture, 80% hidden": ("nine_images", _picture),
    "AQI-36": ("aqi36", _aqi),
    "ETTh1, 10%": ("etth1", partial(_tsi_bench, "hidden10", 0.144)),
    "ETTh1, 50%": ("etth1", partial(_tsi_bench, "hidden50", 0.223)),
    "ETTh1, 90%": ("etth1", partial(_tsi_bench, "hidden90", 0.507)),
    **_lrtc_tnn("hangzhou", {"entries40": 25.90, "days40": 29.03}),
    "Hangzhou, 90% of entries": ("hangzhou", partial(_traffic, transdim_entries, ("LATC", 34.44))),
    "Hangzhou, blackouts": ("hangzhou", partial(_traffic, transdim_blackouts, ("LATC", 28.64))),
    "NYC taxi, 40% of entries": ("nyc_taxi", partial(_traffic, "hidden_entries", ("BPTF", 4.823))),
    "NYC taxi, 40% of days": ("nyc_taxi", partial(_traffic, "hidden_days", ("BATF", 4.863))),
    **_lrtc_tnn(
        "birmingham", {"entries10": 13.11, "entries30": 17.47, "days10": 23.26, "days30": 52.32}
    ),
}


def simulated_sensors() -> np.ndarray:
    """300 steps of four variables in different units: a stand-in for quick runs."""
    rng = np.random.default_rng(0)
    causes = gaussian_filter1d(rng.standard_normal((300, 2)), 4, axis=0)
    readings = causes @ rng.standard_normal((2, 4)) + 0.02 * rng.standard_normal((300, 4))
    return (readings + 3) * [1, 10, 100, 1000]


def real_cases(options: Namespace, names: Iterable[str] = BUILDERS) -> Iterator[Case]:
    """The named cases that `--data` holds and `--only` allows. `--quick` gives one stand-in."""
    if options.quick:
        yield _variables(0, runs(0, 6), "Simulated sensors", simulated_sensors)
        return
    for name in names:
        file, build = BUILDERS[name]
        if options.only.lower() in name.lower() and outside(options, file) is not None:
            yield build(name, partial(outside, options, file))
