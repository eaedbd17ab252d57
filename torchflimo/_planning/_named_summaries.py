"""Putting labelled summaries, their covariance and their weights in the summary's own order."""

from dataclasses import replace
from typing import Any

from .._landscape import find_distance
from ._engine import Job
from ._labels import name_labels, order_of
from ._observed import Observed


def match_summaries(job: Job, data: Any, distance: Any) -> Job:
    """`data` and `distance` are the user's arguments.

    The names are known only once the summary has run, and the plan does not depend on the order.
    Without names from the summary, the labels of `Observed` stand in for them.
    """
    engine, inputs = job
    names = engine.model.raw.summary_names
    if isinstance(data, Observed):
        labels, matrix_labels = name_labels(data.summaries), name_labels(data.covariance)
        names = names or labels
        if names and labels:
            order = order_of(labels, names, "Observed.summaries")
            inputs = replace(inputs, data=inputs.data[:, order])
        # A covariance has been read in the order of the summaries' labels, if they have any.
        if names and inputs.covariance is not None and (labels := labels or matrix_labels):
            order = order_of(labels, names, "Observed.covariance")
            if order != sorted(order):
                inputs = replace(inputs, covariance=inputs.covariance[:, order][:, :, order])
    if names and (labels := name_labels(distance)):
        order = order_of(labels, names, "distance")
        weights = find_distance(engine.settings.distance.option[order][:, order])
        settings = replace(engine.settings, distance=weights)
        moved = weights.to(settings.device, settings.dtype)
        engine = replace(
            engine, settings=settings, unplanned=replace(engine.unplanned, distance=moved)
        )
    return Job(engine, inputs)
