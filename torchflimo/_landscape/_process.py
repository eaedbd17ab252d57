"""One simulator with its summary, from uniforms to data to summaries."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._devices import as_tensor, place
from .._hooks import GAPS, Hook, reading_data
from .._simulator import Noise, Simulator
from ._networks import InBlocks

Context = Mapping[str, Tensor]


class Process:
    """Uniforms to data to summaries, for one simulator."""

    def __init__(
        self, simulator: Any, summary: Any, n_draw: int, given: Callable | None = None
    ) -> None:
        self.name = getattr(simulator, "__name__", type(simulator).__name__)
        self.n_draw = n_draw
        # Why it runs one simulation at a time, if it is a function that does.
        self.obstacle: str | None = getattr(simulator, "_obstacle", None)
        inherited = getattr(type(simulator), "forward", None)
        staged = hasattr(simulator, "simulate") and (
            inherited in (Simulator.forward, nn.Module.forward) or not callable(simulator)
        )
        self._prepare = getattr(simulator, "prepare", None) if staged else None
        self.simulate_hook = Hook(simulator.simulate if staged else simulator, 2)
        summary = getattr(simulator, "summary", None) if summary is None else summary
        # Until automatic summaries are chosen, the data stand for them.
        self.summary_hook = (
            None if summary is None or isinstance(summary, str) else Hook(summary, 1)
        )
        self._network = isinstance(summary, nn.Module)
        if self._network and any(True for _ in summary.parameters()):
            self.summary_hook = InBlocks(summary)
        self.given_hook = None if given is None else Hook(given, 1)
        self.summary_names: tuple[str, ...] | None = None  # once a summary has given a dictionary

    def prepare(self, R: Tensor) -> Noise:
        """(B, n_sim, n_draw) -> noise with leading axis B."""
        noise = R if self._prepare is None else self._prepare(R)
        if isinstance(noise, tuple | list):
            return tuple(returned(part, R, "prepare", keep_type=True) for part in noise)
        return returned(noise, R, "prepare", keep_type=True)

    def simulate(self, theta: Tensor, noise: Noise, context: Context) -> Tensor:
        """theta (B, p) -> data (B, n_sim, *event), with the gaps that the observed data have."""
        y = returned(self.simulate_hook(context, theta, noise), theta, "The simulator")
        return y.where(~context[GAPS][:, None], math.nan) if GAPS in context else y

    def summarise(self, y: Tensor, context: Context) -> Tensor:
        """Data (B, n_sim, *event) -> summaries (B, n_sim, m)."""
        with reading_data(context) as skips:
            summaries = self._summarise(y, context)
        if not skips:
            return summaries
        # Only the data's own gaps may be skipped. Any other NaN is a simulation that failed.
        failed = (y.isnan() & ~context[GAPS][:, None]).flatten(2).any(-1, keepdim=True)
        return summaries.where(~failed, math.nan)

    def _summarise(self, y: Tensor, context: Context) -> Tensor:
        batch = y.shape[:2]
        if self.summary_hook is None:
            return y.reshape(*batch, -1)
        if self._network:  # layers such as convolutions take exactly one batch axis
            batch = torch.Size([batch[0] * batch[1]])
            context = {
                name: value.repeat_interleave(y.shape[1], 0)
                for name, value in context.items()
                if self.summary_hook.takes(name)
            }
        summaries = self.summary_hook(context, y.flatten(0, 1) if self._network else y)
        if not isinstance(summaries, Mapping):
            return _statistics(summaries, y, batch, "The summary").reshape(*y.shape[:2], -1)
        if not summaries:
            raise ValueError("The summary returned an empty dictionary. Give it an entry.")
        parts = {
            name: _statistics(value, y, batch, f"The summary {name!r}")
            for name, value in summaries.items()
        }
        self.summary_names = tuple(
            str(name) if part.ndim == len(batch) else f"{name}[{index}]"
            for name, part in parts.items()
            for index in range(math.prod(part.shape[len(batch) :]))
        )
        return torch.cat([part.reshape(*y.shape[:2], -1) for part in parts.values()], -1)

    def holds(self, y: Tensor, context: Context) -> Tensor:
        """Data (B, n_sim, *event) -> whether `given` holds for them (B, n_sim)."""
        if self.given_hook is None:
            return y.new_ones(y.shape[:2], dtype=torch.bool)
        with reading_data(context):
            held = returned(self.given_hook(context, y), y, "given", keep_type=True)
        if held.dtype != torch.bool or held.shape != y.shape[:2]:
            raise ValueError(
                f"given turned data of shape {tuple(y.shape)} into {held.dtype} of shape "
                f"{tuple(held.shape)}, but must return bool {tuple(y.shape[:2])}. Reduce over the "
                "last axes and compare, as in given=lambda y: y.sum(-1) > 50."
            )
        return held

    def summarise_given(self, y: Tensor, context: Context) -> Tensor:
        """Like `summarise`, with NaN for data for which `given` does not hold."""
        summaries = self.summarise(y, context)
        if self.given_hook is None:
            return summaries
        return summaries.where(self.holds(y, context)[..., None], math.nan)

    def summaries(self, theta: Tensor, noise: Noise, context: Context) -> Tensor:
        """theta (B, p) -> summaries (B, n_sim, m), NaN where `given` does not hold."""
        return self.summarise_given(self.simulate(theta, noise, context), context)


def _statistics(value: Any, y: Tensor, batch: torch.Size, source: str) -> Tensor:
    """What a summary made of data y, which it saw with these leading axes: (*batch[, m])."""
    value = returned(value, y, source)
    if value.shape[: len(batch)] != batch or value.ndim > len(batch) + 1:
        raise ValueError(
            f"{source} turned data of shape {(*batch, *y.shape[2:])} into shape "
            f"{tuple(value.shape)}, but must return ({', '.join(map(str, batch))}, m). "
            "Reduce over the last axes only, and join statistics with torch.stack([...], -1)."
        )
    return value


def returned(value: Any, like: Tensor, source: str, keep_type: bool = False) -> Tensor:
    """What a hook returned, as a tensor with the device and precision of `like`."""
    if not isinstance(value, Tensor):
        if not hasattr(value, "__array__"):
            raise ValueError(
                f"{source} must return a tensor or an array, not {type(value).__name__}. Join "
                "several tensors with torch.stack([...], -1)."
            )
        value = as_tensor(value, f"What {source.lower()} returns", like.dtype)
    if value.dtype == like.dtype and value.device == like.device:
        return value
    return place(value, like.device, like.dtype) if keep_type else value.to(like)
