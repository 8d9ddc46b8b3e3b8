"""Formats 3 and 4 gave classes of their own to the model and the schema of a fit of format 1."""

from ..plain import Plain


def _model(old: Plain) -> Plain:
    # Such a model has no centres, so its fills of an outage must not sink towards zero.
    return old | {"class": "model", "interpolates_empty": True}


def _schema(old: Plain) -> Plain:
    return old | {"class": "schema"}


UPGRADES = {"model of format 1": _model, "schema of format 1": _schema}
