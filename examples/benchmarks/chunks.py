"""Time, memory and error on a netCDF file in chunks, for workers whose memory is limited."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import publish, run, table, timed
from scipy.ndimage import gaussian_filter

from sklearn_enr import ENRCompleter

VARIABLES = ["temperature", "salinity"]
DIMS = ("time", "lat", "lon")
CHUNK = 100
WORKER_MB = 1500


def simulate(number: int, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """One chunk of hours x lat x lon x variables: as seen through clouds, and the truth."""
    rng = np.random.default_rng(number)

    def weather(widths: tuple[float, ...]) -> np.ndarray:
        smooth = gaussian_filter(rng.standard_normal((CHUNK, *shape), np.float32), widths)
        return smooth / smooth.std()

    hours = np.arange(number * CHUNK, (number + 1) * CHUNK)[:, None, None]
    north = np.linspace(0, 1, shape[0])[:, None]
    eddies = weather((3, 3, 3))
    temperature = 20 - 6 * north + (1 + north) * np.sin(hours * np.pi / 12) + eddies
    salinity = 35 + north + 0.2 * eddies + 0.1 * weather((2, 2, 2))
    truth = np.stack([temperature, salinity], axis=-1)
    truth += rng.normal(0, [0.05, 0.01], truth.shape)
    clouds = weather((1, 4, 4)) > 0.7
    return np.where(clouds[..., None], np.nan, truth), truth


def as_dataset(values: Any) -> xr.Dataset:
    variables = {name: (DIMS, values[..., k]) for k, name in enumerate(VARIABLES)}
    return xr.Dataset(variables, {"time": pd.date_range("2020", periods=len(values), freq="h")})


def write(path: Path, n_chunks: int, shape: tuple[int, int]) -> None:
    import dask
    import dask.array as da

    chunks = [dask.delayed(simulate)(number, shape)[0] for number in range(n_chunks)]
    arrays = [da.from_delayed(chunk, (CHUNK, *shape, 2), float) for chunk in chunks]
    as_dataset(da.concatenate(arrays)).to_netcdf(path)


def peak_megabytes() -> float:
    """The most resident memory that this process has had."""
    import resource

    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def error_over_in_memory(filled: xr.Dataset, numbers: range, shape: tuple[int, int]) -> float:
    """In some chunks, over the error of a fit to just those chunks in memory."""
    seen, truth = map(np.concatenate, zip(*(simulate(k, shape) for k in numbers), strict=True))
    in_memory = ENRCompleter(random_state=0).fit_transform(as_dataset(seen))
    in_chunks = filled.isel(time=slice(numbers.start * CHUNK, numbers.stop * CHUNK))
    errors = []
    for result in (in_chunks, in_memory):
        values = np.stack([result[name].values for name in VARIABLES], axis=-1)
        errors.append((abs(values - truth) / truth.std(axis=(0, 1, 2))).mean())
    return errors[0] / errors[1]


def measure(options: Namespace, folder: Path, n_chunks: int, shape: tuple[int, int]) -> list[Any]:
    from distributed import Client, LocalCluster

    workers = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": not options.quick,
        "memory_limit": None if options.quick else f"{WORKER_MB}MB",
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    given = folder / "given.nc"
    result = folder / "filled.nc"
    with LocalCluster(**workers) as cluster, Client(cluster) as client:
        write(given, n_chunks, shape)
        with xr.open_dataset(given, chunks={"time": CHUNK}) as dataset:
            model, fit_seconds = timed(ENRCompleter(random_state=0).fit, dataset)
            _, fill_seconds = timed(lambda: model.transform(dataset).to_netcdf(result))
        peaks = [peak_megabytes(), max(client.run(peak_megabytes).values())]

    first = n_chunks // 3
    with xr.open_dataset(result) as filled:
        ratio = error_over_in_memory(filled, range(first, min(first + 3, n_chunks)), shape)
    return [given.stat().st_size / 1e9, fit_seconds, fill_seconds, *peaks, ratio]


def in_chunks(options: Namespace) -> None:
    shape = (8, 8) if options.quick else (50, 60)
    rows = []
    for n_chunks in [2] if options.quick else [40, 320]:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(options, Path(folder), n_chunks, shape))
    header = ["File, GB", "`fit`, seconds", "Fill and write, seconds"]
    header += ["Client's peak, MB", "A worker's peak, MB", "Error over in memory"]
    publish(options, "docs/backends.md", "chunks", table(header, rows), packages=["dask", "xarray"])


if __name__ == "__main__":
    run(__doc__, [in_chunks])
