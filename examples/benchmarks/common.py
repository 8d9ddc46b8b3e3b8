"""Options, data and reporting that the benchmarks share.

A full run writes each table into the manual, between ``<!-- name -->`` and ``<!-- /name -->``.
A run with `--quick` or `--only`, or one that lacks some of its data, only prints.
"""

import argparse
import os
import platform
import re
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_sample_image
from tensorly.datasets import load_indian_pines

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets

ROOT = Path(__file__).resolve().parents[2]
# The method of Fan et al. (2023) with none of this library's additions to the model.
PLAIN = {"standardize": None, "smooth_modes": None, "min_value": None, "max_value": None}


def run(description: str | None, parts: Sequence[Callable[[argparse.Namespace], None]]) -> None:
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--data", type=Path, help="outside data: see docs/benchmarks.md")
    parser.add_argument("--only", default="", help="only the real cases whose names contain this")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where figures go")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(by_name):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(by_name)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder")
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    if not options.quick:
        load_kernels()
    for name in options.parts or by_name:
        print(f"\n## {name}\n", flush=True)
        options.publish = not (options.quick or options.only)
        print(f"({timed(by_name[name], options)[1]:.0f} s)")


def load_kernels() -> None:
    """Keep compilation out of the timings."""
    for shape, rate in product([(5000, 12), (500, 12, 10)], [0.2, 0.5, 0.9]):
        X = datasets.make_completion(shape, 2, missing_rate=rate, random_state=0)[0]
        for kind in (ENRCompleter, ENRRobustPCA):
            kind(smooth_modes=(0,), random_state=0).fit_transform(X)


def outside(options: argparse.Namespace, name: str, key: str = "x") -> Any:
    """An array from `--data`, or None after saying that it is absent."""
    if options.data and (path := options.data / f"{name}.npz").exists():
        with np.load(path) as arrays:
            return arrays[key].astype(float)
    print(f"({name}.npz is not in --data, so it is left out or replaced by bundled data.)")
    options.publish = False
    return None


def installed(options: argparse.Namespace, package: str) -> bool:
    if not (found := find_spec(package) is not None):
        print(f"({package} is not installed, so it is left out. It is in the bench extra.)")
        options.publish = False
    return found


def indian_pines(options: argparse.Namespace) -> np.ndarray:
    tensor = np.asarray(load_indian_pines().tensor, dtype=float)
    return tensor[::8, ::8, ::12] if options.quick else tensor


def pictures(options: argparse.Namespace) -> np.ndarray:
    """The nine images of Fan et al., or else one of scikit-learn's."""
    images = outside(options, "nine_images")
    if images is None:
        images = load_sample_image("china.jpg")[None, 100:356, 150:406]
    return (images[:1, ::12, ::12] if options.quick else images) / 255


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


def cell(value: object) -> str:
    """Three significant digits for a float, and a dash for NaN."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


# Read now, since starting a Dask cluster sets this variable.
_CORES = os.environ.get("OMP_NUM_THREADS", os.cpu_count())


def hardware(*packages: str) -> str:
    """Where and with what the figures were measured."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = re.sub(r"\((R|TM)\)", "", named[1]) if named else platform.machine()
    names = ["numpy", "numba", "scikit-learn", *packages]
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    return f"*{processor}, {_CORES} core(s); Python {platform.python_version()}, {versions}.*"


def publish(
    options: argparse.Namespace, page: str, name: str, *blocks: str, packages: Sequence[str] = ()
) -> None:
    """Print some Markdown, and after a full run put it between the markers `name` of `page`."""
    body = "\n\n".join(blocks)
    print(body, end="\n\n", flush=True)
    path, opening, closing = ROOT / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = path.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise LookupError(f"{page} lacks the markers {opening} and {closing}.")
    if options.publish:
        marked = "\n\n".join([opening, body, hardware(*packages), closing])
        path.write_text(before + marked + after, encoding="utf-8")


def headline(
    options: argparse.Namespace, data: str, metric: str, ours: str, rival: str, tuned: bool = True
) -> None:
    """After a full run, replace the README's row for `data`, or add one.

    `tuned` says whether the defaults were developed on those data.
    """
    path = ROOT / "README.md"
    before, opening, rest = path.read_text(encoding="utf-8").partition("<!-- headline -->\n\n")
    body, closing, after = rest.partition("\n\n<!-- /headline -->")
    if not closing:
        raise LookupError("README.md lacks the markers of its headline table.")
    rows = {line.split("|")[1].strip(): line for line in body.splitlines()}
    rows[data] = f"| {data} | {metric} | {ours} | {rival} | {'yes' if tuned else '**no**'} |"
    if options.publish:
        body = "\n".join(rows.values())
        path.write_text(before + opening + body + closing + after, encoding="utf-8")


def save(options: argparse.Namespace, figure: Any, name: str) -> None:
    """Save a figure in `--out`, and after a full run in the manual too."""
    for folder in [options.out, *[ROOT / "docs/images"] * options.publish]:
        figure.savefig(folder / f"{name}.png", dpi=80)
