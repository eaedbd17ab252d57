"""Comparing a fast form of a process with the user's own code, at the points of an answer.

Every row runs once on both sides. A few rows then run many times: the most suspicious ones, or any
if none is. Chaos and counts magnify rounding, so there the two may differ as often as the fast form
differs from itself after a nudge, provided that the summaries keep their distribution.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._uniforms import uniforms
from ._checks import guarded
from ._kernel_simulations import DataKernel
from ._model import Context, Process
from ._simulations import Simulations

# By precision. A difference counts beyond the first share of a summary's size, which rounding and
# the quantiles' own error stay below, plus the second of its spread, which no estimate would feel.
_OF_SIZE = {torch.float64: 1e-7, torch.float32: 2e-4}
_OF_SPREAD = {torch.float64: 1e-5, torch.float32: 1e-2}
_NUDGE = {torch.float64: 1e-9, torch.float32: 1e-5}  # of the inputs: well above their rounding
_RARE_FLIPS = 2  # simulations in which rounding may tip a count, however seldom the nudge does
_MOST_STANDARD_ERRORS = 7.0  # chance exceeds it once in ten million, from 32 simulations
_N_RANKING, _N_JUDGING = 16, 64  # simulations of a row; half of the latter will do
_MOST_ROWS_JUDGED, _MOST_ROWS_UNSCREENED = 4, 16
_FREE_UNIFORMS = 2**16  # an eager call on fewer takes hardly less time
# In one eager call. A simulation's operations bound the size of the tensors that it makes.
_UNIFORMS_AT_ONCE, _OPERATIONS_AT_ONCE = 2**20, 2**27


@dataclass(frozen=True)
class Points:
    """Values of theta, each with the context of its data set."""

    theta: Tensor  # (B, p)
    context: Context  # each (B, ...)

    def __len__(self) -> int:
        return self.theta.shape[0]

    def take(self, rows: Tensor | slice) -> "Points":
        return Points(self.theta[rows], {name: each[rows] for name, each in self.context.items()})

    def to(self, device: torch.device) -> "Points":
        if self.theta.device == device:
            return self
        context = {name: each.to(device) for name, each in self.context.items()}
        return Points(self.theta.to(device), context)

    def followed_by(self, others: "Points") -> "Points":
        context = {
            name: torch.cat([each, others.context[name]]) for name, each in self.context.items()
        }
        return Points(torch.cat([self.theta, others.theta]), context)


class Audit:
    """`fast` is to agree with `truth`. Whatever the truth raises is the user's own error.

    On another device, a twin of the truth `on_host` does the small work, which costs no launches.
    """

    def __init__(
        self,
        fast: Simulations,
        truth: Process,
        device: torch.device,
        on_host: Process | None = None,
    ) -> None:
        self.fast, self.truth, self._device, self._on_host = fast, truth, device, on_host
        cost = fast.kernel.cost if isinstance(fast, DataKernel) else 1
        self._at_once = max(
            2, min(_UNIFORMS_AT_ONCE // truth.n_draw, _OPERATIONS_AT_ONCE // (1 + cost))
        )

    def wrong_point(self, points: Points, n_sim: int) -> Tensor | None:
        """A theta (p,) at which the two disagree, if there is one.

        The last look has `n_sim` simulations a row if that is cheap, for code that reads their
        number.
        """
        points = self._placed(points)
        if len(points) == 1:  # two rows show code that mixes them
            points = points.followed_by(points)
        elif len(points) > 2 and not self._all_at_once(len(points), n_sim):
            points = self._placed(points.take(self._most_suspicious(points)))
        n_sim = max(2, min(n_sim, _FREE_UNIFORMS // (len(points) * self.truth.n_draw)))
        for n in (n_sim, _N_JUDGING):
            keys = _keys(points, n)
            expected, found = self._both(points, keys, n)
            if expected.shape != found.shape:
                return points.theta[0]
            if not _differs(expected, found).any():
                return None
            if 2 * n >= _N_JUDGING:
                break
        wrong = _is_wrong(expected, found, self._nudged(points, keys, n)).nonzero()
        return points.theta[wrong[0, 0]] if len(wrong) else None

    def rerun_lost(self, point: Points, n_sim: int) -> None:
        """Have the truth run those of so many simulations at one point that are not finite.

        A kernel gives NaN where PyTorch raises, as for an index past the end.
        """
        point = self._placed(point)
        keys, n_sim = _keys(point, n_sim), min(n_sim, 8 * self._at_once)
        found = self._fast(point, keys, n_sim)
        lost = (~found[0].isfinite().all(-1)).nonzero()[: min(_N_JUDGING, self._at_once), 0]
        if len(lost):
            self._true(point, self._uniforms(keys, n_sim)[:, lost])

    def _all_at_once(self, n_rows: int, n_sim: int) -> bool:
        """Whether one close look at every row takes less time than two calls."""
        n_sim = min(n_sim, _FREE_UNIFORMS // (n_rows * self.truth.n_draw))
        return n_rows <= _MOST_ROWS_UNSCREENED and 2 * n_sim >= _N_JUDGING

    def _placed(self, points: Points) -> Points:
        small = len(points) * self.truth.n_draw <= _FREE_UNIFORMS
        return points.to(torch.device("cpu")) if small and self._on_host else points

    def _most_suspicious(self, points: Points) -> Tensor | slice:
        """The rows whose one simulation differs most, beside what a nudge does to them."""
        expected, found = self._both(points, _keys(points, 1), 1)
        if expected.shape != found.shape:
            return slice(1)
        suspects = _differs(expected, found).any(-1).nonzero()[:, 0]
        if len(suspects) <= _MOST_ROWS_JUDGED:
            return suspects if len(suspects) else slice(1)
        scores = []
        for rows in suspects.split(max(1, 8 * self._at_once // _N_RANKING)):
            part = points.take(rows)
            keys = _keys(part, _N_RANKING)
            plain = self._fast(part, keys, _N_RANKING)
            moved = self._nudged(part, keys, _N_RANKING) - plain
            usual = moved.square().nanmean(1).sqrt() + _tolerance(plain).nanmean(1)
            gap = (found[rows, 0] - expected[rows, 0]).abs()
            scores.append((gap / usual).where(gap != 0, 0.0).nan_to_num(math.inf).amax(-1))
        return suspects[torch.cat(scores).topk(_MOST_ROWS_JUDGED).indices]

    def _both(self, points: Points, keys: Tensor, n_sim: int) -> tuple[Tensor, Tensor]:
        """The true summaries and the fast ones, (B, n_sim, m) each, for these keys (B,)."""
        size = max(2, self._at_once // n_sim)
        expected, found = [], []
        for start in range(0, len(points), size):
            part, own = points.take(slice(start, start + size)), keys[start : start + size]
            pieces = self._uniforms(own, n_sim).split(max(2, self._at_once // size), 1)
            expected.append(_joined([self._true(part, R.contiguous()) for R in pieces], 1))
            found.append(self._fast(part, own, n_sim))
        return _joined(expected, 0), _joined(found, 0)

    def _nudged(self, points: Points, keys: Tensor, n_sim: int) -> Tensor:
        """The fast summaries (B, n_sim, m) after a slight change of theta and the uniforms."""
        nudge = _NUDGE[self.fast.dtype]
        noise = self.fast.prepare(self._uniforms(keys, n_sim).mul_(1 - nudge).to(self._device))
        moved = Points(points.theta * (1 + nudge), points.context).to(self._device)
        return self.fast.each(moved.theta, noise, moved.context).to(keys.device)

    def _fast(self, points: Points, keys: Tensor, n_sim: int) -> Tensor:
        noise, points = self.fast.draw(keys.to(self._device), n_sim), points.to(self._device)
        return self.fast.each(points.theta, noise, points.context).to(keys.device)

    def _true(self, points: Points, R: Tensor) -> Tensor:
        truth = self._on_host if self._on_host and R.is_cpu else self.truth
        return truth.summaries(points.theta, truth.prepare(guarded(R)), points.context)

    def _uniforms(self, keys: Tensor, n_sim: int) -> Tensor:
        return uniforms(keys, n_sim, self.truth.n_draw, self.fast.dtype)


def _keys(points: Points, purpose: int) -> Tensor:
    """(B,), the same in every call."""
    first = purpose << 32  # a key is hashed where it is used, so neighbours are unrelated
    return torch.arange(first, first + len(points), device=points.theta.device)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _tolerance(summaries: Tensor) -> Tensor:
    """(B, n, m) -> (B, n, m). The spread is a median deviation, which a wild value leaves alone."""
    dtype, size = summaries.dtype, summaries.abs()
    if summaries.shape[1] == 1:
        return _OF_SIZE[dtype] * size
    centre = summaries.nanmedian(1, keepdim=True).values
    spread = (summaries - centre).abs().nanmedian(1, keepdim=True).values
    return _OF_SIZE[dtype] * (size + centre.abs()) + _OF_SPREAD[dtype] * spread


def _differs(expected: Tensor, found: Tensor) -> Tensor:
    """(B, n, m) each -> (B, n, m). A simulation that fails on both sides agrees."""
    gap = (found - expected).abs()
    if not (differs := ~(gap < _OF_SIZE[gap.dtype] * found.abs()) & (gap != 0)).any():
        return differs
    sound, also = (each.isfinite().all(-1, keepdim=True) for each in (expected, found))
    return (sound & also & (gap > _tolerance(expected))) | (sound != also)


def _is_wrong(expected: Tensor, found: Tensor, nudged: Tensor) -> Tensor:
    """From summaries (B, n, m) each, the rows (B,) that differ too often, or to one side."""
    differs = _differs(expected, found)
    sensitive = _differs(found, nudged).sum(1).to(found.dtype)  # (B, m)
    too_often = differs.sum(1) > sensitive + 3 * sensitive.sqrt() + _RARE_FLIPS
    gaps = (found - expected).nan_to_num(0.0, 0.0, 0.0).where(differs, 0.0)
    gaps = (gaps / gaps.abs().amax(1, keepdim=True)).nan_to_num(0.0)  # so that rows weigh alike
    return (too_often | _is_biased(gaps) | _is_biased(gaps.flatten(0, 1)[None])).any(-1)


def _is_biased(gaps: Tensor) -> Tensor:
    """(B, n, m) -> (B, m): Student's test of a mean of zero."""
    return gaps.mean(1).abs() * math.sqrt(gaps.shape[1]) > _MOST_STANDARD_ERRORS * gaps.std(1)
