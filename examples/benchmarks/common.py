"""Options, data and reporting that the benchmarks share."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_sample_image
from tensorly.datasets import load_indian_pines


def run(description: str | None, parts: Sequence[Callable[[argparse.Namespace], None]]) -> None:
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument(
        "--data", type=Path, help="a folder of outside data: see docs/benchmarks.md"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="where figures go")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(by_name):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(by_name)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder")
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in options.parts or by_name:
        print(f"\n## {name}\n", flush=True)
        by_name[name](options)


def outside(options: argparse.Namespace, name: str, key: str = "x") -> Any:
    """An array from `--data`, or None after saying that it is absent."""
    if options.data and (path := options.data / f"{name}.npz").exists():
        with np.load(path) as arrays:
            return arrays[key].astype(float)
    print(f"({name}.npz is not in --data, so it is left out or replaced by bundled data.)")
    return None


def indian_pines(options: argparse.Namespace) -> np.ndarray:
    tensor = np.asarray(load_indian_pines().tensor, dtype=float)
    return tensor[::5, ::5, ::8] if options.quick else tensor


def pictures(options: argparse.Namespace) -> np.ndarray:
    """The paper's nine images, or else one of scikit-learn's."""
    images = outside(options, "nine_images")
    if images is None:
        images = load_sample_image("china.jpg")[None, 100:356, 150:406]
    return (images[:1, ::6, ::6] if options.quick else images) / 255


def hide(tensor: np.ndarray, rate: float, seed: int = 0) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(tensor.shape) < rate, np.nan, tensor)


def speckle(image: np.ndarray, seed: int = 0) -> np.ndarray:
    """A tenth of the entries replaced by uniform values."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random(image.shape) < 0.1, rng.random(image.shape), image)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def peak_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """The most memory that Python and NumPy hold at once during the call."""
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown."""
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print(flush=True)
