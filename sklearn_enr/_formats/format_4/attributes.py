"""Format 4 spread a fit over many attributes of its estimator. They become one object."""

from typing import Any

import numpy as np

from ..plain import Plain


def _record(state: dict[str, Any]) -> Plain:
    report = dict(state.pop("_report"))
    if "no_field" in report:
        report["no_blend"] = report.pop("no_field")
    return {
        "class": "fit record",
        "penalty": state.pop("_penalty"),
        "plain_penalty": (state.pop("alpha_"), state.pop("p_")),
        "outlier_alpha": state.pop("outlier_alpha_", None),
        "history": state.pop("objective_history_"),
        "path": state.pop("path_", None),
        "report": report,
    }


def _fitted(state: dict[str, Any]) -> Plain:
    """Take what the fit learned out of the `state`."""
    # These repeat what the model and the history hold.
    for name in ("rank_", "smoothness_", "n_iter_", "outlier_p_"):
        state.pop(name, None)
    schema = state.pop("_schema")
    if "categories_" in state:
        schema = schema | {"labels": state.pop("categories_")}
    features = {
        "class": "features",
        "count": state.pop("n_features_in_"),
        "names": state.pop("feature_names_in_", None),
    }
    return {
        "class": "fitted",
        "predictor": state.pop("_predictor"),
        "schema": schema,
        "features": features,
        "record": _record(state),
        "categories": state.pop("_category_filler", None),
        "land": state.pop("_land", None),
    }


def _newcomers(old: Plain, main: Plain) -> Plain:
    """New series had only a predictor of their own, and borrowed the rest from the `main` fit."""
    labels = [np.array(own) if len(own) else None for own in old["labels"]]
    if old["time_mode"] == 0:
        # Only the labels of the samples are ever looked up, and these samples are steps.
        labels = [None] * len(labels)
    new = dict(old)
    schema = main["schema"] | {"labels": labels, "layout": None}
    new["fitted"] = main | {"predictor": new.pop("predictor"), "schema": schema, "categories": None}
    return new


def _stream(fitted: Plain, recent: Plain) -> Plain:
    if recent["class"] == "running on rows":
        return {"class": "stream of rows", "fitted": fitted, "recent": recent}
    if recent["newcomers"] is not None:
        recent = recent | {"newcomers": _newcomers(recent["newcomers"], fitted)}
    return {"class": "stream of dates", "fitted": fitted, "recent": recent}


def gather(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the attributes of any estimator, fitted or not."""
    state = dict(state)
    if "_pool" in state:
        state["_narrowing"] = state.pop("_pool").get("narrowing", 1.0)
        # An ensemble now reads these off its first member.
        del state["n_features_in_"]
        state.pop("feature_names_in_", None)
    if "_predictor" in state:
        fitted = _fitted(state)
        recent = state.pop("_recent", None)
        state["_state"] = fitted if recent is None else _stream(fitted, recent)
    return state
