"""From a study's findings, on its usable data sets and free parameters, to a whole `Population`."""

import math
from typing import Any

import torch
from torch import Tensor

from .._planning import Job
from .._population import Confidence, Findings
from .._warnings import warn
from ._members import Members
from ._population import Population, Reporting
from ._population_remarks import population_remarks


def report_population(
    job: Job, findings: Findings, rows: Tensor, unpooled: Tensor, settings: dict[str, Any]
) -> Population:
    """`rows` (B,) are the usable ones of the D data sets, and `unpooled` is (D, p)."""
    engine, inputs = job
    bounds, design, like = engine.settings.bounds, findings.design, engine.objective.space.lower
    scales = dict.fromkeys(bounds, "linear") | dict(
        zip(design.parameters, design.kinds, strict=True)
    )
    free = engine.objective.space.free_columns
    mode, error, mean = findings.mode.new_full((3, len(inputs), len(bounds)), math.nan)
    mode[rows], error[rows] = mode.new_tensor([lower for lower, _ in bounds.values()]), 0.0
    mode[rows[:, None], free], error[rows[:, None], free] = findings.mode, findings.error
    law, spread = design.split(design.law(findings.matched.eta)), torch.zeros_like(mode[0])
    mean[rows] = mode[rows]
    mean[rows[:, None], free], spread[free] = law[0], law[1][0].sqrt()
    outlying = torch.zeros(len(inputs), dtype=torch.bool, device="cpu")
    outlying[rows] = findings.outlying
    shared = [name for j, name in enumerate(design.parameters) if j not in design.pooled]
    each = Members(
        names=tuple(bounds),
        bounds=dict(bounds),
        scales=scales,
        shared=tuple(shared),
        unpooled=unpooled,
        outlying=outlying.to(like.device),
        _mode=mode.to(like),
        _error=error.to(like),
        _mean=mean.to(like),
        _spread=spread.to(like),
        _index=inputs.index,
    )
    names, reporting = _with_fixed(findings, bounds, scales)
    remarks = list(population_remarks(findings, rows, len(inputs), inputs.index))
    if failures := [each.text for each in remarks if each.warns]:
        warn(" ".join(failures))
    return Population(
        names=names,
        estimate=reporting.natural(reporting.confidence.centre).to(like),
        stderr=reporting.stderr().to(like),
        converged=like.new_tensor(findings.matched.converged, dtype=torch.bool),
        doubtful=like.new_tensor(any(each.doubt for each in remarks), dtype=torch.bool),
        remarks=tuple(each.text for each in remarks),
        each=each,
        settings=settings | {"shared": shared, "scale": scales},
        _reporting=reporting,
    )


def _with_fixed(
    findings: Findings, bounds: dict[str, tuple[float, float]], scales: dict[str, str]
) -> tuple[tuple[str, ...], Reporting]:
    """A fixed parameter takes its place among the names, without an error."""
    design, found = findings.design, findings.confidence
    names: list[str] = []
    for parameter in bounds:
        j = design.parameters.index(parameter) if parameter in design.parameters else -1
        names += [design.names[at] for at in (design.owner == j).nonzero()[:, 0]] or [parameter]
    n_coefficients = len(names)
    names += design.names[design.n :]
    if len(set(names)) < len(names):
        raise ValueError(f"The names {names} repeat. Rename a parameter or a covariate.")
    at = torch.tensor([names.index(name) for name in design.names], device="cpu")
    centre = found.centre.new_tensor([bounds[name][0] if name in bounds else 0.0 for name in names])
    covariance = centre.new_zeros(len(names), len(names))
    dof, blur = torch.ones_like(centre), torch.full_like(centre, math.nan)
    centre[at], dof[at], blur[at] = found.centre, found.dof, found.blur
    covariance[at[:, None], at] = found.covariance
    kinds = [scales.get(name, "linear") for name in names[:n_coefficients]]
    # With covariates, the place where they are 0 may lie far from the data, and beyond a bound.
    moved = {design.parameters[j] for j in (design.owner.bincount() > 1).nonzero()[:, 0]}
    anywhere = (-math.inf, math.inf)
    limits = tuple(anywhere if name in moved else bounds.get(name, anywhere) for name in names)
    confidence = Confidence(centre, covariance, dof, blur)
    return tuple(names), Reporting(confidence, (*kinds, *["variance"] * design.r), limits)
