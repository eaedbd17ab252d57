"""What determines a job's results, in a form that can be stored and compared later.

There are three kinds of evidence: exact facts (settings, digests of the inputs), the attributes
and weights of the user's objects, and what their functions return for fixed inputs. Devices,
chunk sizes and executors are no part of it.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._archive import current_versions
from .._hooks import GAPS, is_private
from .._planning import N_DATASETS_PROBED, Engine, Inputs, is_bundled, probe_points
from .._uniforms import Stream, inside_unit, row_keys, uniforms
from ._backlog import ChunkedJob
from ._digests import DIGEST, attributes, digest_tensor, digest_text, short
from ._thresholds import thresholds, thresholds_of_old_releases

_SIMULATED = "what the simulator and its summary return"
OBSERVED = "what the summary returns"
_GUESS = "what the simulator's guess returns"
_STARTS = "what the simulator's draw_start returns"
_PRIOR = "the prior's density"
_SHORTCUT = "the shortcut's use"
_VERSION = "the version of torchflimo"
# Tolerances of the probes, as powers of the machine epsilon: 1e-11 and 5e-7 in float64.
_SAME_ROUNDING_POWER, _OTHER_ROUNDING_POWER = 0.7, 0.4
_PRIOR_TOLERANCE = 1e-4  # release 0.1.0 evaluated a float32 prior in float32
_NUDGE = 64  # machine epsilons: more than two good implementations of a function differ by
_CONDITIONS = ("given", "constraint")


class Fingerprint(NamedTuple):
    facts: dict[str, Any]
    attributes: dict[str, str]
    platform: str  # on another, rounding differs
    probes: Mapping[str, Tensor]  # float64, on the CPU
    explicit: list[str] | None  # the options that the user set; None from release 0.1.0
    sketched: bool = True  # whether its chunks carry sketches, as none did up to release 0.2.0

    @property
    def version(self) -> str:
        return self.facts[_VERSION]

    @property
    def by_this_release(self) -> bool:
        return self.sketched and self.version == current_versions()["torchflimo"]

    def digest(self) -> str:
        probes = [digest_tensor(tensor) for tensor in self.probes.values()]
        return digest_text(json.dumps([self.facts, self.attributes, probes]))[len(DIGEST) :]


@torch.no_grad()
def take_fingerprint(job: ChunkedJob) -> Fingerprint:
    settings = job.engine.settings
    before = _user_attributes(job)
    probes = _probes(job)
    after = _user_attributes(job)
    # What changes merely by being called is a counter or a cache.
    steady = {name: value for name, value in before.items() if after.get(name) == value}
    platform = [settings.device.type, torch.__version__, torch.backends.cpu.get_cpu_capability()]
    return Fingerprint(
        facts=_facts(job),
        attributes=steady,
        platform=" ".join(platform),
        probes=probes,
        explicit=sorted(settings.explicit),
    )


def differences(stored: Fingerprint, current: Fingerprint, job: ChunkedJob) -> list[str]:
    """Phrases that name what has changed. Those that merely follow from others are left out."""
    excused = set() if stored.by_this_release else _changed_by_release(stored, job.engine)
    names = [name for name in {**stored.facts, **current.facts} if name not in excused]
    facts = _changes(stored.facts, current.facts, names)
    shared = [name for name in current.attributes if name in stored.attributes]
    named = facts + _changes(stored.attributes, current.attributes, shared)
    if named := named + _changed_old_thresholds(stored, job.engine):
        return named
    same_rounding = stored.by_this_release and stored.platform == current.platform
    tolerance = rounding_tolerance(job.engine, same_rounding)
    changed = []
    for name in {**stored.probes, **current.probes}:
        if name in excused:
            continue
        least = _PRIOR_TOLERANCE if name == _PRIOR and not stored.by_this_release else 0.0
        agreeing = _agree(stored.probes.get(name), current.probes.get(name), max(tolerance, least))
        if name == _SIMULATED and not same_rounding and not agreeing.all():
            agreeing = agreeing | _sensitive_to_rounding(job, current.probes[name], tolerance)
        if not agreeing.all():
            changed.append(f"{name} for fixed inputs")
    return changed


def rounding_tolerance(engine: Engine, same_rounding: bool) -> float:
    eps = torch.finfo(engine.settings.dtype).eps
    return eps ** (_SAME_ROUNDING_POWER if same_rounding else _OTHER_ROUNDING_POWER)


def is_ours_to_change(engine: Engine) -> bool:
    """Whether a release may alter what the simulator and its summary return."""
    return is_bundled(engine.simulator) and engine.settings.summary is None


def _changed_old_thresholds(stored: Fingerprint, engine: Engine) -> list[str]:
    functions = {f"the numbers in {name}": getattr(engine.settings, name) for name in _CONDITIONS}
    return [
        name
        for name, function in functions.items()
        if name in stored.attributes
        and function is not None
        and stored.attributes[name] not in thresholds_of_old_releases(function)
    ]


def _changed_by_release(stored: Fingerprint, engine: Engine) -> set[str]:
    """The facts and probes that may differ under another release with no change by the user."""
    settings = engine.settings
    excused = {_VERSION} | {
        name
        for name, value in settings.record().items()
        # A new option counts only if the user has switched it on.
        if name not in stored.facts and (name not in settings.explicit or value is False)
    }
    if is_bundled(engine.simulator):  # its code is ours, and its attributes tell its arguments
        excused |= {_GUESS, _STARTS, _SHORTCUT, "n_draw"} - settings.explicit
        excused |= {OBSERVED, _SIMULATED} if is_ours_to_change(engine) else set()
    return excused


@torch.no_grad()
def _sensitive_to_rounding(job: ChunkedJob, simulated: Tensor, tolerance: float) -> Tensor:
    """The probe's simulations (rows,) that chaos, or a count at its threshold, makes unstable."""
    nudge = _NUDGE * torch.finfo(job.engine.settings.dtype).eps
    up, down = (_probes(job, 1 + each)[_SIMULATED] for each in (nudge, -nudge))
    return ~(_agree(simulated, up, tolerance) & _agree(simulated, down, tolerance))


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], names: list[str]) -> list[str]:
    pairs = {name: (old.get(name), new.get(name)) for name in names}
    return [
        name if DIGEST in f"{was}{now}" else f"{name} (was {was}, is now {now})"
        for name, (was, now) in pairs.items()
        if was != now
    ]


def _agree(old: Tensor | None, new: Tensor | None, tolerance: float) -> Tensor:
    """Which rows of two probes (rows, columns) do. A value near zero is judged by its column."""
    if old is None or new is None or old.shape != new.shape:
        return torch.tensor(False, device="cpu")
    scale = old.abs() + old.abs().nan_to_num(0.0, 0.0).median(0).values
    close = ((new - old).abs() <= tolerance * scale) & old.isfinite()
    return (close | (old == new) | (old.isnan() & new.isnan())).all(1)


def _facts(job: ChunkedJob) -> dict[str, Any]:
    settings, plan, inputs = job.engine.settings, job.engine.plan, job.inputs
    matrix = settings.distance.option
    # What we derive ourselves follows from the rest, and rounds differently on another machine.
    given = {name: value for name, value in inputs.context.items() if not is_private(name)}
    tensors = {
        "data": inputs.data,
        "init": inputs.init,
        "R": inputs.R,
        "Observed.covariance": inputs.covariance,
        "the weight matrix": matrix if isinstance(matrix, Tensor) else None,
        **{f"context[{name!r}]": value for name, value in given.items()},
    }
    facts = {
        "the job": f"{job.total} {job.unit}",
        _VERSION: current_versions()["torchflimo"],
        "the parameters": short(", ".join(settings.bounds)),
        **{f"bounds[{name!r}]": str(ends) for name, ends in settings.bounds.items()},
        **settings.record(),
        "method": plan.method,
        "n_sim": plan.n_sim,
        "n_cov": plan.n_cov,
        "n_draw": job.engine.model.raw.n_draw,
        _SHORTCUT: job.engine.model.fitted is not job.engine.model.raw,
        "uncertainty": plan.uncertainty,
        **{name: digest_tensor(tensor) for name, tensor in tensors.items() if tensor is not None},
    }
    if settings.observed:
        facts["the data's form"] = "Observed"
    if inputs.random_init:
        facts["init"] = "random"
    if job.prior is not None:
        factors = [(type(each).__name__, columns) for each, columns in job.prior.factors]
        facts["prior"] = digest_text(repr(factors))
    return facts


def _own_context(inputs: Inputs) -> dict[str, Tensor]:
    """Without the gaps, which follow from the data."""
    return {name: value for name, value in inputs.context.items() if name != GAPS}


def _probes(job: ChunkedJob, stretch: float = 1.0) -> dict[str, Tensor]:
    """Every function of the user's, at the first starting points and all over the bounds.

    Stored runs hold these values, so the inputs must never change. `stretch` scales those of the
    simulator, to imitate other rounding.
    """
    engine, first = job.engine, job.inputs.part(0, N_DATASETS_PROBED)
    first = replace(first, context=_own_context(first))
    settings, objective, process = engine.settings, engine.objective, engine.objective.process
    x, context = probe_points(engine.model, objective, first, settings)
    rows = torch.arange(4 * len(x), device=x.device)
    keys = row_keys(0, Stream.STARTS, rows)
    u = uniforms(keys, 1, len(objective.space.names), x.dtype)[:, 0]
    scattered = objective.space.quantile(objective.space.to_free(u))
    points = stretch * torch.cat([x, scattered[len(x) :]])
    points = points.clamp(objective.space.lower, objective.space.upper)
    theta = objective.space.to_theta(objective.space.pull_inside(points))
    noise = process.prepare(inside_unit(stretch * uniforms(keys, 2, process.n_draw, x.dtype)))
    context = {name: value[rows % len(x)] for name, value in context.items()}
    summaries = process.summaries(theta, noise, context)
    observed = engine.observe(first.to(settings.device, settings.dtype)).summaries
    probes = {
        OBSERVED: observed,
        _GUESS: objective.space.to_theta(x),
        _SIMULATED: summaries.flatten(0, 1),
    }
    if engine.model.draw_start is not None:
        probes[_STARTS] = engine.model.draw_start(u)
    if callable(objective.distance.option):
        pair = 1 + 4 * uniforms(keys, 2, summaries.shape[-1], x.dtype)
        probes["what the distance returns"] = objective.distance.option(*pair.unbind(1))
    if objective.penalty is not None:
        probes["what the penalty returns"] = objective.penalty(theta)
    if objective.space.constrained:
        probes["what the constraint returns"] = objective.space.margins(points)
    if job.prior is not None:
        probes[_PRIOR] = job.prior.log_density(theta)
    return {name: value.cpu().double().reshape(len(value), -1) for name, value in probes.items()}


def _user_attributes(job: ChunkedJob) -> dict[str, str]:
    settings = job.engine.settings
    owners = {
        "summary": settings.summary,
        "distance": settings.distance.option,
        "penalty": settings.penalty,
        "given": settings.given,
        "constraint": settings.constraint,
    }
    # A few probes rarely fall between an old threshold and a new one.
    in_code = {
        f"the thresholds in {name}": thresholds(owners[name])
        for name in _CONDITIONS
        if owners[name] is not None
    }
    if hasattr(job.engine.simulator, "_for_call"):  # `model` made it, so it has no attributes
        in_code["the numbers in the function"] = thresholds(job.engine.simulator.function)
    return in_code | {
        path: value
        for name, owner in {"simulator": job.engine.simulator, **owners}.items()
        if callable(owner)
        for path, value in attributes(name, owner, set())
        # The settings hold what became of these.
        if not path.startswith(("simulator.bounds", "simulator.defaults"))
    }
