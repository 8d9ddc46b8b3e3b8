"""A picture of one slice, before and after."""

from typing import Any

import numpy as np

from .._backend import NUMPY, move
from .._checks import is_integer
from .._inputs.arrays.numbers import to_floats
from .._inputs.libraries import is_instance
from .._inputs.tables.columns import Table
from .._typing import Array
from ._axes import VERBATIM, make_axes

_MOST_TICKS = 6


def _as_one_array(tensor: Any, name: str) -> Any:
    """Keep a DataArray as it is, turn a Dataset into one, and read anything else as floats."""
    if is_instance(tensor, "xarray", "Dataset"):
        array = tensor.to_dataarray().transpose(..., "variable")
        return array.squeeze("variable") if len(tensor) == 1 else array
    if is_instance(tensor, "xarray", "DataArray"):
        return tensor
    if is_instance(tensor, "pandas", "DataFrame"):
        others = [c.name for c in Table(tensor).columns if c.kind in ("text", "other", "objects")]
        if others:
            raise ValueError(
                f"Columns {others} of {name} are not numbers. For a panel in rows, draw one of "
                "its variables with pivot(index=..., columns=..., values=...), or use plot_series."
            )
    return move(to_floats(tensor, name=name), NUMPY)


def _selected(tensor: Any, index: dict[Any, Any]) -> Any:
    try:
        return tensor.sel(index)
    except KeyError:
        examples = {name: list(map(_text, tensor[name].to_numpy()[:3])) for name in index}
        raise ValueError(
            f"index={index!r} has a label that the data lack. Theirs begin {examples}."
        ) from None


def _picture(tensor: Any, index: Any, name: str) -> Any:
    """Cut a matrix out of the tensor. It is still a DataArray if the tensor was one."""
    if isinstance(index, dict):
        dimensions = list(getattr(tensor, "dims", ()))
        if not set(index) <= set(dimensions):
            raise ValueError(
                f"index={index!r} must name dimensions of {name}, which has {dimensions or 'none'}."
            )
        picture = _selected(tensor, index)
    elif index is None:
        picture = tensor[(..., *(length // 2 for length in tensor.shape[2:]))]
    else:
        picture = tensor[(..., index) if is_integer(index) else index]
    if picture.ndim != 2:
        raise ValueError(f"index={index!r} leaves {picture.ndim} axes of {name}, and must leave 2.")
    return picture


def _paired(before: Any, after: Any) -> tuple[Any, Any]:
    """Give both tensors the same dimensions, in the same order, if either has any."""
    before = _as_one_array(before, "before")
    after = _as_one_array(after, "after")
    if hasattr(before, "dims") and set(getattr(after, "dims", ())) == set(before.dims):
        after = after.transpose(*before.dims)
    if before.shape != after.shape:
        raise ValueError(f"before has shape {before.shape}, but after has {after.shape}.")
    if hasattr(before, "dims") and not hasattr(after, "dims"):
        after = before.copy(data=after)
    elif hasattr(after, "dims") and not hasattr(before, "dims"):
        before = after.copy(data=before)
    return before, after


def _text(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    return f"{label:.4g}" if isinstance(label, np.floating) else str(label)


def _label_axes(ax: Any, indexes: list[tuple[Any, Any]]) -> None:
    """Put the name and the labels of the rows and columns on the axes. Either may be None."""
    for axis, (name, labels) in zip((ax.yaxis, ax.xaxis), indexes, strict=True):
        if name is not None:
            axis.set_label_text(str(name), **VERBATIM)
        if labels is None:
            continue
        labels = labels.to_numpy()
        places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
        axis.set_ticks(places, [_text(label) for label in labels[places]], **VERBATIM)
        if axis is ax.xaxis and labels.dtype.kind not in "iuf":
            ax.tick_params("x", labelrotation=45)
        if axis is ax.yaxis and labels.dtype.kind == "f" and labels[0] < labels[-1]:
            # A coordinate such as latitude rises upwards, where a matrix's rows run down.
            ax.invert_yaxis()


def plot_slice(before: Any, after: Any, index: Any = None, *, axes: Any = None) -> Array:
    """Show one slice before and after, on one colour scale, with gaps in white.

    Parameters
    ----------
    before, after : array-like
        Tensors of one shape. The labels of xarray and pandas go on the axes.
    index : int, tuple or dict, optional
        A position on the last axis, an index such as ``np.s_[3, :, :]`` that leaves two axes, or
        for xarray, labels by dimension, such as ``{"year": 2020}``.
        The default is the middle of each mode after the second.
    axes : array of two Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
        The two panels.

    Examples
    --------
    >>> from sklearn_enr import datasets, plotting
    >>> X, truth = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> [ax.get_title() for ax in plotting.plot_slice(X, truth, 4)]
    ['Before', 'After']
    """
    indexes = []
    if is_instance(before, "pandas", "DataFrame") and index is None:
        indexes = [(axis.name, axis) for axis in before.axes]
    before, after = _paired(before, after)
    pictures = {
        "Before": _picture(before, index, "before"),
        "After": _picture(after, index, "after"),
    }
    values = {title: np.asarray(picture, float) for title, picture in pictures.items()}
    low, high = np.nanquantile(values["After"], [0.005, 0.995])
    rows, columns = values["After"].shape
    aspect = "equal" if 0.5 <= rows / columns <= 2 else "auto"

    caption = ""
    if hasattr(before, "dims"):
        coordinates = dict(pictures["Before"].coords)
        indexes = [(name, coordinates.get(name)) for name in pictures["Before"].dims]
        fixed = [(name, c.to_numpy()[()]) for name, c in coordinates.items() if c.ndim == 0]
        caption = ", ".join(f"{name}: {_text(label)}" for name, label in fixed)

    axes = make_axes(axes, 2)
    for ax, (title, picture) in zip(axes, values.items(), strict=True):
        image = ax.imshow(picture, vmin=low, vmax=high, aspect=aspect, interpolation="nearest")
        ax.set_title(title)
        ax.locator_params(integer=True, nbins=5)
        if indexes:
            _label_axes(ax, indexes)
    colorbar = axes[1].figure.colorbar(image, ax=list(axes), shrink=0.85)
    colorbar.set_label(caption, **VERBATIM)
    return axes
