"""What determines a job's results, in a form that can be stored and compared later.

There are three kinds of evidence: exact facts (settings, digests of the inputs), the attributes
and weights of the user's objects, and what their functions return for fixed inputs. Devices,
chunk sizes and executors are no part of it.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from numbers import Number
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._archive import current_versions
from .._planning import N_DATASETS_PROBED, Prior, probe_points
from .._uniforms import Stream, row_keys, uniforms
from ._backlog import ChunkedJob

_NUMBERS_AT_ONCE = 2**20
_LONGEST_TEXT = 60
_SIMULATED = "what the simulator and its summary return"
_DIGEST = "sha256:"


class Fingerprint(NamedTuple):
    facts: dict[str, Any]
    attributes: dict[str, str]
    platform: str  # on another, rounding differs
    probes: Mapping[str, Tensor]  # float64, on the CPU

    def digest(self) -> str:
        probes = [_digest(tensor) for tensor in self.probes.values()]
        return _digest_text(json.dumps([self.facts, self.attributes, probes]))[len(_DIGEST) :]


@torch.no_grad()
def take_fingerprint(job: ChunkedJob) -> Fingerprint:
    settings = job.engine.settings
    prior = job.prior
    before = _user_attributes(job)
    probes = _probes(job, prior)
    after = _user_attributes(job)
    # What changes merely by being called is a counter or a cache.
    attributes = {name: value for name, value in before.items() if after.get(name) == value}
    platform = [settings.device.type, torch.__version__, torch.backends.cpu.get_cpu_capability()]
    return Fingerprint(_facts(job, prior), attributes, " ".join(platform), probes)


def differences(stored: Fingerprint, current: Fingerprint, rough: bool) -> list[str]:
    """Phrases that name what has changed. Those that merely follow from others are left out."""
    facts = _changes(stored.facts, current.facts, [*{**stored.facts, **current.facts}])
    shared = [name for name in current.attributes if name in stored.attributes]
    if named := facts + _changes(stored.attributes, current.attributes, shared):
        return named
    moved = stored.platform != current.platform
    eps = torch.finfo(getattr(torch, current.facts["dtype"])).eps
    tolerance = eps ** (0.4 if moved else 0.7)
    return [
        f"{name} for fixed inputs"
        for name in {**stored.probes, **current.probes}
        # A chaotic or discrete model magnifies another platform's rounding without limit.
        if not (name == _SIMULATED and rough and moved)
        and not _agree(stored.probes.get(name), current.probes.get(name), tolerance)
    ]


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], names: list[str]) -> list[str]:
    pairs = {name: (old.get(name), new.get(name)) for name in names}
    return [
        name if _DIGEST in f"{was}{now}" else f"{name} (was {was}, is now {now})"
        for name, (was, now) in pairs.items()
        if was != now
    ]


def _agree(old: Tensor | None, new: Tensor | None, tolerance: float) -> bool:
    """For probes (rows, columns); a value near zero is judged by the size of its column."""
    if old is None or new is None or old.shape != new.shape:
        return False
    scale = old.abs() + old.abs().nan_to_num(0.0, 0.0).median(0).values
    close = ((new - old).abs() <= tolerance * scale) & old.isfinite()
    return bool((close | (old == new) | (old.isnan() & new.isnan())).all())


def _facts(job: ChunkedJob, prior: Prior | None) -> dict[str, Any]:
    settings, plan, inputs = job.engine.settings, job.engine.plan, job.inputs
    tensors = {
        "data": inputs.data,
        "init": inputs.init,
        "R": inputs.R,
        **{f"context[{name!r}]": value for name, value in inputs.context.items()},
    }
    facts = {
        "the job": f"{job.total} {job.unit}",
        "the version of torchflimo": current_versions()["torchflimo"],
        "the parameters": _short(", ".join(settings.bounds)),
        **{f"bounds[{name!r}]": str(ends) for name, ends in settings.bounds.items()},
        **settings.record(),
        "method": plan.method,
        "n_sim": plan.n_sim,
        "n_cov": plan.n_cov,
        "n_draw": job.engine.model.raw.n_draw,
        "the shortcut's use": job.engine.model.fitted is not job.engine.model.raw,
        "uncertainty": plan.uncertainty,
        **{name: _digest(tensor) for name, tensor in tensors.items() if tensor is not None},
    }
    if inputs.random_init:
        facts["init"] = "random"
    if prior is not None:
        factors = [(type(each).__name__, columns) for each, columns in prior.factors]
        facts["prior"] = _digest_text(repr(factors))
    return facts


def _probes(job: ChunkedJob, prior: Prior | None) -> dict[str, Tensor]:
    """Every function of the user's, at the first starting points and all over the bounds."""
    engine, first = job.engine, job.inputs.part(0, N_DATASETS_PROBED)
    settings, objective, process = engine.settings, engine.objective, engine.objective.process
    x, context = probe_points(engine.model, objective, first, settings)
    rows = torch.arange(4 * len(x), device=x.device)
    keys = row_keys(0, Stream.STARTS, rows)
    u = uniforms(keys, 1, len(objective.space.names), x.dtype)[:, 0]
    scattered = objective.space.quantile(objective.space.to_free(u))
    theta = objective.space.to_theta(torch.cat([x, scattered[len(x) :]]))
    noise = process.prepare(uniforms(keys, 2, process.n_draw, x.dtype))
    context = {name: value[rows % len(x)] for name, value in context.items()}
    summaries = process.summaries(theta, noise, context)
    observed = engine.observe(first.to(settings.device, settings.dtype)).summaries
    probes = {
        "what the summary returns": observed,
        "what the simulator's guess returns": objective.space.to_theta(x),
        _SIMULATED: summaries.flatten(0, 1),
    }
    if engine.model.draw_start is not None:
        probes["what the simulator's draw_start returns"] = engine.model.draw_start(u)
    if callable(objective.distance.option):
        pair = 1 + 4 * uniforms(keys, 2, summaries.shape[-1], x.dtype)
        probes["what the distance returns"] = objective.distance.option(*pair.unbind(1))
    if objective.penalty is not None:
        probes["what the penalty returns"] = objective.penalty(theta)
    if prior is not None:
        probes["the prior's density"] = prior.log_density(theta)
    return {name: value.cpu().double().reshape(len(value), -1) for name, value in probes.items()}


def _user_attributes(job: ChunkedJob) -> dict[str, str]:
    settings = job.engine.settings
    owners = {
        "summary": settings.summary,
        "distance": settings.distance.option,
        "penalty": settings.penalty,
    }
    return {
        path: value
        for name, owner in {"simulator": job.engine.simulator, **owners}.items()
        if callable(owner)
        for path, value in _attributes(name, owner, set())
        # The settings hold what became of these.
        if not path.startswith(("simulator.bounds", "simulator.defaults"))
    }


def _attributes(path: str, value: Any, seen: set[int]) -> Iterator[tuple[str, str]]:
    """The numbers, text and arrays that an object holds, except under names that start with _."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(value.astype(np.float64))
    if isinstance(value, Tensor):
        if value.layout == torch.strided and not value.is_complex():
            yield path, _digest(value)
    elif value is None or isinstance(value, str | bool):
        yield path, _short(repr(value))
    elif isinstance(value, Number):
        yield path, str(value).removesuffix(".0")
    elif id(value) not in seen:
        seen = seen | {id(value)}
        if isinstance(value, list | tuple):
            parts = [text for each in value for _, text in _attributes(path, each, seen)]
            yield path, _short(f"[{', '.join(parts)}]")
        elif isinstance(value, Mapping):
            for key, each in value.items():
                yield from _attributes(f"{path}[{key!r}]", each, seen)
        elif isinstance(value, MethodType):
            yield from _attributes(path, value.__self__, seen)
        elif callable(value) and not isinstance(value, FunctionType | type):
            members = dict(getattr(value, "__dict__", {}))
            if isinstance(value, nn.Module):
                members |= {**value._parameters, **value._buffers, **value._modules}
                members.pop("training", None)
            for name, each in members.items():
                if not name.startswith("_"):
                    yield from _attributes(f"{path}.{name}", each, seen)


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else _digest_text(text)


def _digest_text(text: str) -> str:
    return _DIGEST + hashlib.sha256(text.encode()).hexdigest()


def _digest(tensor: Tensor) -> str:
    """Of the shape and the values, whatever their type, device or layout in memory."""
    digest = hashlib.sha256(str(tuple(tensor.shape)).encode())
    tensor = torch.atleast_1d(tensor.detach())
    if tensor.numel():
        for block in tensor.split(max(1, _NUMBERS_AT_ONCE // tensor[0].numel())):
            values = block.cpu().double().numpy()
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return _DIGEST + digest.hexdigest()
