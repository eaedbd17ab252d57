"""Choosing what runs the simulator: a kernel where that is possible, and else PyTorch itself."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._devices import place
from .._landscape import (
    Context,
    DataKernel,
    Objective,
    Simulations,
    UnitSimulations,
    find_kernel,
    move_kernel,
)
from .._solvers import find_method
from .._warnings import warn
from ._settings import Settings


class TraceRows(NamedTuple):
    """Rows, kept on the CPU, at which any process can trace the simulator and try it out."""

    theta: Tensor  # (N_PROBES, p)
    context: Context  # each (N_PROBES, ...)


def keep_probe(theta: Tensor, context: Context) -> TraceRows:
    return TraceRows(theta.cpu(), {name: value.cpu() for name, value in context.items()})


def choose_simulations(
    objective: Objective, probe: TraceRows, settings: Settings, obstacle: str | None
) -> Simulations:
    """With `compile=True`, it warns of whatever stays eager."""
    if settings.compile is False:
        return objective.simulations
    if obstacle is not None:
        return _settle(objective, settings, None, obstacle)
    return _settle(objective, settings, *find_kernel(objective.process, *_placed(probe, settings)))


def gradient_obstacle(
    method: str, simulations: Simulations, settings: Settings, rough: bool
) -> str | None:
    """Why this method must take its gradients from PyTorch, though there is a kernel."""
    if simulations.backend == Simulations.backend or not find_method(method).needs_gradient:
        return None
    causes = {
        "is not one of ours": method.startswith("torchmin:"),
        "needs the gradient of a median": settings.reduce == "median",
        "needs a gradient on a rough landscape": rough,  # the user may have supplied a surrogate
        "needs derivatives that its kernel lacks": not simulations.has_gradient,
    }
    return next((f"method={method!r} {cause}" for cause, holds in causes.items() if holds), None)


def move_simulations(on_host: Simulations, objective: Objective, settings: Settings) -> Simulations:
    """What was chosen on the CPU, for the objective's device."""
    if not isinstance(on_host, DataKernel):
        return objective.simulations
    found = move_kernel(on_host, objective.process, settings.device)
    return _settle(objective, settings, *found)


def _settle(
    objective: Objective, settings: Settings, found: Simulations | None, obstacle: str | None
) -> Simulations:
    chosen, part = found or objective.simulations, "" if found is None else "The summary of "
    if isinstance(found, DataKernel) and found.kernel.obstacle and obstacle is None:
        part, obstacle = "Part of ", found.kernel.obstacle
    if obstacle is not None:
        chosen.obstacle = (
            f"{part}{objective.process.name} cannot run as a kernel, because {obstacle}"
        )
        if settings.compile:
            warn(f"{chosen.obstacle}. It runs eagerly instead, with the same answer.")
    return chosen


def rebuild_simulations(
    objective: Objective, probe: TraceRows, settings: Settings, backend: str
) -> Simulations:
    """For a plan made earlier. It is traced again, since the process may be another."""
    if backend == Simulations.backend:
        return objective.simulations
    return find_kernel(objective.process, *_placed(probe, settings))[0] or objective.simulations


def _placed(probe: TraceRows, settings: Settings) -> tuple[Tensor, Context]:
    device, dtype = settings.device, settings.dtype
    context = {name: place(value, device, dtype) for name, value in probe.context.items()}
    return place(probe.theta, device, dtype), context


def of_datasets(objective: Objective, settings: Settings) -> Objective:
    """With simulations that speak of whole data sets, if the simulator makes single units."""
    if not settings.units:
        return objective
    assert settings.n_sim is not None
    units = UnitSimulations(objective.simulations, settings.n_sim, settings.scheme, settings.seed)
    return replace(objective, simulations=units)
