"""No kernel is trusted on a card until it has given the CPU's results there.

The check against the eager simulator sees only a simulator's values. This one also covers
derivatives, sums and the solvers' steps, each at its first launch in a process.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._uniforms import uniforms
from ..._warnings import warn
from .._backend import MOST_NODES, Hashed, Reduction, Source
from .._cpu import NativeExecutable
from .._fusion import record
from .._program import build
from .._tape import Tape
from ._launch import TritonExecutable, describe_card

_ROWS, _SIMULATIONS = 8, 64  # that are compared; a sum takes all of a row's simulations
# By precision: a relative change of the inputs, far above rounding. The card may differ by some
# multiple of what that does to a result, which allows for cancellation and for chaos.
_NUDGE = {torch.float64: 1e-9, torch.float32: 1e-5}
_NUDGES_ALLOWED = 10
_ROUNDINGS_ALLOWED = 16  # absolute, since exp(x) - 1 and its kind lose digits that no nudge shows
_MOST_FLIPS = 1 / 3  # of one output's values; in a chaotic count, chance gives up to 4 in 27


class CheckedExecutable:
    """If the card fails or differs, the tape runs on the CPU, with a warning."""

    def __init__(
        self, tape: Tape, dtype: torch.dtype, most_nodes: int, device: torch.device
    ) -> None:
        self._tape, self._dtype, self._most_nodes, self._device = tape, dtype, most_nodes, device
        self._on_card = TritonExecutable(tape, dtype, most_nodes, device, describe_card(device))
        self._passed: set[tuple] = set()
        self._failed = False
        self.cost, self.n_slots = self._on_card.cost, self._on_card.n_slots

    @functools.cached_property
    def _on_cpu(self) -> NativeExecutable:
        return NativeExecutable(self._tape, self._dtype, self._most_nodes)

    def run(
        self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
    ) -> Tensor:
        if not self._failed:
            card = self._on_card.card
            loops = n_rows * n_sim > card.lanes * card.n_programs
            kind = (reduction, loops, *map(type, sources))
            if kind in self._passed or not n_rows:
                return self._on_card.run(sources, n_rows, n_sim, reduction)
            results, fault = self.trial(sources, n_rows, n_sim, reduction)
            if results is not None:
                self._passed.add(kind)
                return results
            self._failed = True
            warn(
                f"A kernel runs on the CPU instead of {self._device}, because {fault}. The answer "
                "is the same, but slower. Please report this, with the output of "
                "`python scripts/check_gpu.py`."
            )
        on_host = [_to_host(source, self._dtype) for source in sources]
        return self._on_cpu.run(on_host, n_rows, n_sim, reduction).to(self._device)

    def trial(
        self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
    ) -> tuple[Tensor | None, str]:
        """The card's results if some rows of them agree with the CPU's, or else why not."""
        try:
            results = self._on_card.run(sources, n_rows, n_sim, reduction)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton's errors have no common class
            return None, f"Triton raised {type(error).__name__} ({str(error).strip()[-300:]})"
        rows = torch.from_numpy(np.unique(np.linspace(0, n_rows - 1, _ROWS).astype(np.int64)))
        rows, found = rows.to(self._device), results
        if reduction == Reduction.NONE:
            n_sim = min(n_sim, _SIMULATIONS)
            found = results[:, :n_sim]
        inputs = [_sample(source, rows, n_sim, self._dtype) for source in sources]
        expected, *nudged = (
            self._on_cpu.run([_nudged(each, sign) for each in inputs], len(rows), n_sim, reduction)
            for sign in (0, 1, -1)
        )
        if _agree(found.index_select(0, rows).cpu(), expected, nudged):
            return results, ""
        return None, "its results there differ from the CPU's"


@functools.cache
def find_fault(device: torch.device) -> str | None:
    """Why not even a small kernel works on this device, if that is so."""
    tape = record(build(lambda x: [x.to("exp") + x.to("erf"), 0], 1))
    x = torch.linspace(-2, 2, 90, dtype=torch.float64, device="cpu").view(3, 30, 1)
    executable = CheckedExecutable(tape, x.dtype, MOST_NODES, device)
    fault = executable.trial([Source(x.to(device))], 3, 30, Reduction.MOMENTS)[1]
    if fault:
        warn(f"Fits on {device} run without kernels, because {fault}.")
    return fault or None


def _to_host(source: Source | Hashed, dtype: torch.dtype) -> Source | Hashed:
    if isinstance(source, Hashed):
        return source._replace(keys=source.keys.cpu())
    values, rows = source
    return Source(values.cpu().to(dtype).contiguous(), None if rows is None else rows.cpu())


def _sample(source: Source | Hashed, rows: Tensor, n_sim: int, dtype: torch.dtype) -> Tensor:
    """The inputs of these rows and of the first simulations, on the CPU."""
    if isinstance(source, Hashed):
        scheme = "antithetic" if source.antithetic else "independent"
        keys = source.keys.index_select(0, rows) if len(source.keys) > 1 else source.keys
        return uniforms(keys.cpu(), n_sim, source.count, dtype, scheme)
    values = source.values[:, :n_sim] if source.values.ndim == 3 else source.values
    if len(values) > 1:
        values = values.index_select(0, rows if source.rows is None else source.rows[rows])
    return values.cpu().to(dtype).contiguous()


def _nudged(values: Tensor, sign: int) -> Source:
    """Each by its own share, so that no difference stays as it was. Whole numbers are exact."""
    shares = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, values.shape)).to(values)
    moved = values * (1 + sign * _NUDGE[values.dtype] * shares)
    return Source(moved.where(values != values.round(), values))


def _agree(found: Tensor, expected: Tensor, nudged: list[Tensor]) -> bool:
    """All have the same shape (..., outputs)."""

    def gap(other: Tensor) -> Tensor:
        same = (other == expected) | (other.isnan() & expected.isnan())
        return (other - expected).abs().nan_to_num(math.inf, math.inf).masked_fill(same, 0.0)

    moved = _NUDGE[found.dtype] * expected.abs().nan_to_num(0.0, 0.0)
    moved = functools.reduce(torch.maximum, map(gap, nudged), moved)
    allowed = _NUDGES_ALLOWED * moved + _ROUNDINGS_ALLOWED * torch.finfo(found.dtype).eps
    wrong = (gap(found) > allowed).flatten(0, -2)
    return bool((wrong.sum(0) <= _MOST_FLIPS * len(wrong)).all())
