"""A picture of one slice, before and after."""

from typing import Any

import numpy as np

from .._backend import NUMPY, move
from .._checks import is_integer
from .._inputs.arrays.numbers import to_floats
from .._inputs.libraries import is_instance
from .._typing import Array
from ._axes import make_axes

_MOST_TICKS = 6


def _picture(tensor: Any, index: Any, name: str) -> Any:
    """A matrix, which is still a DataArray if the tensor was one."""
    is_labelled = is_instance(tensor, "xarray", "DataArray")
    if not is_labelled:
        tensor = move(to_floats(tensor, name=name), NUMPY)
    if isinstance(index, dict):
        dimensions = list(tensor.dims) if is_labelled else []
        if not set(index) <= set(dimensions):
            raise ValueError(
                f"index={index!r} must name dimensions of {name}, which has {dimensions or 'none'}."
            )
        picture = tensor.sel(index)
    elif index is None:
        picture = tensor[(..., *(length // 2 for length in tensor.shape[2:]))]
    else:
        picture = tensor[(..., index) if is_integer(index) else index]
    if picture.ndim != 2:
        raise ValueError(f"index={index!r} leaves {picture.ndim} axes of {name}, and must leave 2.")
    return picture


def _text(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    return f"{label:.4g}" if isinstance(label, np.floating) else str(label)


def _label_axes(ax: Any, picture: Any) -> None:
    """With a DataArray's dimensions and coordinates."""
    for axis, dimension in zip((ax.yaxis, ax.xaxis), picture.dims, strict=True):
        axis.set_label_text(str(dimension))
        if dimension in picture.coords:
            labels = picture[dimension].to_numpy()
            places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
            axis.set_ticks(places, [_text(label) for label in labels[places]])
            if axis is ax.xaxis and labels.dtype.kind not in "iuf":
                ax.tick_params("x", labelrotation=45)


def plot_slice(before: Any, after: Any, index: Any = None, *, axes: Any = None) -> Array:
    """One slice before and after, on one colour scale, with gaps in white.

    Parameters
    ----------
    before, after : array-like
        Tensors of one shape.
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
    if np.shape(before) != np.shape(after):
        raise ValueError(f"before has shape {np.shape(before)}, but after has {np.shape(after)}.")
    pictures = {
        "Before": _picture(before, index, "before"),
        "After": _picture(after, index, "after"),
    }
    values = {title: np.asarray(picture, float) for title, picture in pictures.items()}
    low, high = np.nanquantile(values["After"], [0.005, 0.995])
    rows, columns = values["After"].shape
    aspect = "equal" if 0.5 <= rows / columns <= 2 else "auto"
    labelled = [picture for picture in pictures.values() if hasattr(picture, "dims")]
    axes = make_axes(axes, 2)
    for ax, (title, picture) in zip(axes, values.items(), strict=True):
        image = ax.imshow(picture, vmin=low, vmax=high, aspect=aspect, interpolation="nearest")
        ax.set_title(title)
        ax.locator_params(integer=True, nbins=5)
        if labelled:
            _label_axes(ax, labelled[0])

    caption = ""
    if labelled:
        fixed = [(name, c.to_numpy()[()]) for name, c in labelled[0].coords.items() if c.ndim == 0]
        caption = ", ".join(f"{name}: {_text(label)}" for name, label in fixed)
    axes[1].figure.colorbar(image, ax=list(axes), shrink=0.85, label=caption)
    return axes
