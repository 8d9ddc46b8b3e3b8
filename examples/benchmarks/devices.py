"""Torch and CuPy beside NumPy: whether they give its results, and how long each takes.

It needs no outside data. With no GPU, Torch runs on the CPU and the table is only printed.
"""

import sys
from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from common import hide, publish, run, table, timed
from scipy.ndimage import gaussian_filter

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets, metrics

# Rounding can tip a close choice of the search, so an error may be this multiple of NumPy's.
TOLERANCE = 1.05


class Backend(NamedTuple):
    """A library, and how arrays go to it and come back. Fetching waits for the device."""

    name: str
    device: str
    send: Callable[[np.ndarray], Any]
    fetch: Callable[[Any], np.ndarray]


def available_backends() -> list[Backend]:
    backends = [Backend("numpy", "CPU", np.asarray, np.asarray)]
    if find_spec("torch"):
        import torch

        place = "cpu"
        device = "CPU"
        if torch.cuda.is_available():
            place = "cuda"
            device = torch.cuda.get_device_name()
        backends.append(
            Backend(
                "pytorch",
                device,
                send=lambda array: torch.as_tensor(array, device=place),
                fetch=lambda tensor: tensor.cpu().numpy(),
            )
        )
    if find_spec("cupy"):
        import cupy

        device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
        backends.append(Backend("cupy", device, cupy.asarray, cupy.asnumpy))
    return backends


class Work(NamedTuple):
    """An estimator's class, its input, and the truth that its result is compared with."""

    kind: type
    X: np.ndarray
    truth: np.ndarray


def low_rank_cube(side: int) -> Work:
    X, truth = datasets.make_completion((side,) * 3, 10, missing_rate=0.5, random_state=0)
    return Work(ENRCompleter, X, truth)


def smooth_cube(side: int) -> Work:
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.standard_normal((side // 2,) * 3, np.float32), 3)
    truth /= truth.std()
    return Work(ENRCompleter, hide(truth + rng.normal(0, 0.05, truth.shape), 0.3), truth)


def video(side: int) -> Work:
    """Make a textured background whose light changes, with a bright square that moves across it."""
    rng = np.random.default_rng(0)
    n_pixels = side // 2
    light = 1 + 0.1 * np.sin(np.arange(side) / 20)
    truth = light[:, None, None] * gaussian_filter(rng.random((n_pixels, n_pixels)), 1)
    X = truth + rng.normal(0, 0.01, truth.shape)
    width = n_pixels // 6
    for frame in range(side):
        corner = frame * (n_pixels - width) // side
        X[frame, corner : corner + width, corner : corner + width] = 1
    return Work(ENRRobustPCA, X, truth)


WORKS = {
    "Low-rank completion": low_rank_cube,
    "A smooth cube": smooth_cube,
    "A robust video": video,
}


def measure(work: Work, backend: Backend) -> tuple[float, float]:
    """Return the relative error of a default fit and transform, and their seconds."""
    X = backend.send(work.X.astype(np.float32))
    model = work.kind(backend=backend.name, random_state=0)
    result, seconds = timed(lambda: backend.fetch(model.fit_transform(X)))
    # A completer returns the observed entries as they are, so only its fills tell backends apart.
    scored = np.isnan(work.X) | (work.kind is ENRRobustPCA)
    return metrics.relative_error(work.truth[scored], result[scored]), seconds


def devices(options: Namespace) -> None:
    backends = available_backends()
    options.publish &= any(backend.device != "CPU" for backend in backends)
    rows = []
    disagreements = []
    for title, make in WORKS.items():
        work = make(24 if options.quick else 512)
        results = []
        for backend in backends:
            if not options.quick:
                # This keeps the compiling of kernels and the start of the device out of the time.
                measure(make(96), backend)
            results.append(measure(work, backend))

        shape = " x ".join(map(str, work.X.shape))
        numpy_error, numpy_seconds = results[0]
        for backend, (error, seconds) in zip(backends, results, strict=True):
            speed = numpy_seconds / seconds
            rows.append([title, shape, backend.name, backend.device, error, seconds, speed])
            if not error <= TOLERANCE * numpy_error:
                disagreements.append(f"{title} on {backend.name}")

    header = ["Work", "Shape", "Backend", "Device", "Relative error", "Seconds", "Speed over NumPy"]
    publish(options, "docs/backends.md", "devices", table(header, rows))
    if disagreements and not options.quick:
        sys.exit(f"These are less accurate than on NumPy: {'; '.join(disagreements)}.")


if __name__ == "__main__":
    run(__doc__, [devices])
