"""The pilot: many further simulations at one point a row, to learn how the summaries vary."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from .._linear_algebra import solve_triangular
from .._uniforms import Stream, inside_unit, row_keys, subkeys, uniforms
from ._landscape import Landscape, Objective
from ._model import Context
from ._noise import Prepared, share
from ._simulations import centre
from ._weights import Scatter, scatter

_MOST_MATCHED_DRAWS = 500  # matching factorises a matrix of this size
_LEAST_DRAWS_TO_RESTORE = 20  # fewer lengths are hardly narrowed, and too unequal to swap


class Pilot:
    """Its uniforms depend on the seed alone, so every row shares them and they are drawn once.

    `capacity` is how many simulations may run in one call.
    """

    def __init__(self, objective: Objective, n_cov: int, seed: int, capacity: int) -> None:
        self.objective, self.n_cov, self.seed, self.capacity = objective, n_cov, seed, capacity
        self._noises: dict[tuple, list[Prepared]] = {}

    @cached_property
    def matched(self) -> bool:
        """Whether the uniforms are adjusted to give linear summaries their exact covariance."""
        return self.objective.process.n_draw <= min(self.n_cov // 2, _MOST_MATCHED_DRAWS)

    def prepare(self, R: Tensor) -> Prepared:
        return self.objective.simulations.prepare(R)

    def noise(self, n_sim: int) -> Prepared:
        """Independent noise (1, n_sim, ...), or of fewer simulations if memory is short."""
        return self._pieces(n_sim, 1, "independent")[0]

    def scatter(
        self, landscape: Landscape, x: Tensor, full: bool, n_sim: int | None = None
    ) -> Scatter:
        """How the summaries vary at x (B, q), over n_cov simulations or fewer."""
        n_sim = min(n_sim or self.n_cov, self.n_cov)
        simulations, observed = self.objective.simulations, landscape.observed
        pieces = self._pieces(n_sim, 1, "independent")
        if simulations.sums_moments and len(pieces) == 1:
            theta, noise = self.objective.space.to_theta(x), share(pieces[0], len(x))
            mean, covariance, count = simulations.moments(theta, noise, landscape.context)
            variance = covariance if full else covariance.diagonal(0, 1, 2)
            return scatter(mean, variance, 1 - count / n_sim, observed)

        def digest(summaries: Tensor, rows: slice) -> Scatter:
            mean, deviations, lost = centre(summaries)
            variance = deviations.mT @ deviations if full else deviations.square().sum(1)
            return scatter(mean, variance, lost, observed[rows])

        return self.simulate(digest, landscape.context, x, n_sim)

    def simulate(
        self,
        digest: Callable[[Tensor, slice], Any],
        context: Context,
        x: Tensor,
        n_sim: int,
        n_blocks: int = 1,
        scheme: str = "independent",
    ) -> Any:
        """Simulate at x (B, q), a few rows at a time, and join what `digest` makes of them.

        It gets summaries (rows, n_blocks * n_sim, m) and the rows. Each block follows the scheme.
        """
        pieces = self._pieces(n_sim, n_blocks, scheme)
        size = max(1, self.capacity // (n_sim * n_blocks))
        digests = []
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            inputs = {name: value[rows] for name, value in context.items()}
            parts = [self._summaries(x[rows].contiguous(), piece, inputs) for piece in pieces]
            digests.append(digest(concatenate(parts, 1), rows))
        return concatenate(digests)

    def _summaries(self, x: Tensor, noise: Prepared, context: Context) -> Tensor:
        theta = self.objective.space.to_theta(x)
        return self.objective.simulations.each(theta, share(noise, len(x)), context)

    def _pieces(self, n_sim: int, n_blocks: int, scheme: str) -> list[Prepared]:
        """The noise of n_blocks * n_sim simulations, in pieces that fit in memory."""
        request = (n_sim, n_blocks, scheme)
        if request not in self._noises:
            simulations, like = self.objective.simulations, self.objective.space.lower
            n_draw = simulations.process.n_draw
            if n_blocks == 1 and n_sim == self.n_cov and self.matched:
                R = _matched_uniforms(self.seed, n_sim, n_draw, like.dtype, like.device).clone()
            else:
                keys = _keys(self.seed, n_blocks, like.device)
                if n_blocks == 1 and n_sim <= self.capacity:
                    return self._noises.setdefault(request, [simulations.draw(keys, n_sim, scheme)])
                R = uniforms(keys, n_sim, n_draw, like.dtype, scheme).flatten(0, 1)
            self._noises[request] = [self.prepare(part[None]) for part in R.split(self.capacity)]
        return self._noises[request]


def concatenate(parts: list[Any], axis: int = 0) -> Any:
    """Join alike structures of tensors."""
    if len(parts) == 1:
        return parts[0]
    return tree_map(lambda *each: None if each[0] is None else torch.cat(each, axis), *parts)


@lru_cache(maxsize=16)
def _keys(seed: int, n_blocks: int, device: torch.device) -> Tensor:
    """(n_blocks,)."""
    with torch.inference_mode(False):  # on the host, where an operation costs no launch
        first = torch.zeros(1, dtype=torch.int64, device="cpu")
        key = row_keys(seed, Stream.REPLICATES if n_blocks > 1 else Stream.PILOT, first)
        return subkeys(key, torch.arange(n_blocks, device="cpu")).to(device)


@lru_cache(maxsize=4)  # matching takes longer than a small fit, and calls mostly share a seed
def _matched_uniforms(
    seed: int, n_sim: int, n_draw: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    with torch.inference_mode(False):
        return _match_moments(uniforms(_keys(seed, 1, device), n_sim, n_draw, dtype)[0])


def _match_moments(R: Tensor) -> Tensor:
    """Uniforms (n, n_draw) whose normal scores have mean 0 and covariance I, very nearly.

    Whitening keeps each simulation's direction uniform but narrows the distribution of its length.
    With the length given back, each simulation is again exactly standard normal.
    """
    scores = torch.special.ndtri(R)
    lengths = scores.norm(dim=1, keepdim=True)
    restore = R.shape[1] >= _LEAST_DRAWS_TO_RESTORE
    for _ in range(1 + restore):
        scores = scores - scores.mean(0)
        factor = torch.linalg.cholesky(scores.T @ scores)
        scores = solve_triangular(factor.T, scores, upper=True, left=False)
        if restore:
            scores *= lengths / scores.norm(dim=1, keepdim=True)
    scores *= math.sqrt(R.numel() - R.shape[1]) / scores.norm()
    return inside_unit(torch.special.ndtr(scores))
