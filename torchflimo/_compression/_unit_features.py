"""Automatic features of one unit: ramps between a sample's quantiles, and products of them.

Ramps span every broken line with those knots, so some combination of them is close to the score of
any smooth density. Knots at neighbouring counts make them indicators.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from .._hooks import OwnSummary
from ..summaries import ramps, tails

UNIT_KNOTS = "<unit knots>"  # (B, d, K) rising, with ties for those that are not used

MOST_VARIABLES = 16
MOST_CATEGORIES = 16  # a variable with more values is treated as continuous
_N_KNOTS = ((4, 13), (8, 7), (MOST_VARIABLES, 4))  # by the number of variables
_MOST_BENT_VARIABLES = 4  # with more, a pair has one product
_UNITS_IN_A_TAIL = 5  # with fewer, the mean of its feature is far from normal
_LEAST_REACH, _MOST_REACH = 0.7, 3.0  # of the outer knots, in normal scores
_LEAST_KNOTS = 4
_TAIL_SCALE = 1 / 8  # of the knots' range, beyond which a tail's feature grows as a logarithm


@dataclass(frozen=True)
class UnitFeatures(OwnSummary):
    """For a unit of d variables."""

    categories: tuple[int, ...]  # how many values each variable takes; 0 for many
    pairs: tuple[tuple[int, int], ...]  # of variables whose products are features

    structure = "independent units"

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        """(B, S, *event) -> (B, S, m)."""
        values = y.reshape(*y.shape[:2], len(self.categories)).unbind(2)
        knots = [
            context[UNIT_KNOTS][:, None, index, :count] for index, count in enumerate(self._counts)
        ]
        parts = [_marginal(*each) for each in zip(values, knots, strict=True)]
        coarse = {
            index: self._coarse(values[index], knots[index], self.categories[index])
            for index in sorted({index for pair in self.pairs for index in pair})
        }
        for index, basis in coarse.items():  # so that a squared difference is in the span
            if not self.categories[index]:
                parts.append(basis.sum(-1, keepdim=True).square())
        for pair in self.pairs:
            first, second = (coarse[index] for index in pair)
            # Each side of a choice between two has a distribution of its own.
            if self.categories[pair[0]] == 2 and self._bent:
                second = _marginal(values[pair[1]], _thinned(knots[pair[1]]))
            elif self.categories[pair[1]] == 2 and self._bent:
                first = _marginal(values[pair[0]], _thinned(knots[pair[0]]))
            parts.append((first[..., None] * second[..., None, :]).flatten(-2))
        return torch.cat(parts, -1)

    def knots(self, data: Tensor, size: int | None = None) -> Tensor:
        """(D, d, K) from samples (D, n, *event), to suit samples of their own size or this one."""
        ordered = data.reshape(*data.shape[:2], -1).mT.sort().values
        ordered = ordered.where(~ordered.isnan(), math.inf).contiguous()
        longest, each = max(self._counts), []
        for values, count, categories in zip(
            ordered.unbind(1), self._counts, self.categories, strict=True
        ):
            values = values.contiguous()
            found = _distinct(values, count) if categories else _quantiles(values, count, size)
            each.append(torch.cat([found, found[:, -1:].expand(-1, longest - count)], 1))
        return torch.stack(each, 1).nan_to_num(0.0, 0.0, 0.0)

    @property
    def _counts(self) -> list[int]:
        """The knots of each variable."""
        usual = next(count for most, count in _N_KNOTS if len(self.categories) <= most)
        return [categories or usual for categories in self.categories]

    @property
    def _bent(self) -> bool:
        return len(self.categories) <= _MOST_BENT_VARIABLES

    def _coarse(self, x: Tensor, knots: Tensor, categories: int) -> Tensor:
        """(B, S, k): a few functions of a variable, which add up to nearly its standard score."""
        if categories and (self._bent or categories == 2) and categories <= _LEAST_KNOTS:
            return ramps(x, knots)
        lowest, highest, span = knots[..., 0], knots[..., -1], _span(knots)
        below, above = tails(x, lowest, highest, span).unbind(-1)
        middle = (lowest + highest) / 2
        score = (x.clamp(lowest, highest) - middle) / span + above - below
        if not self._bent:
            return score[..., None]
        # Knots that are not used repeat the last, so the bends are placed by the range.
        low, high = score.clamp(max=-1 / 6) + 1 / 6, score.clamp(min=1 / 6) - 1 / 6
        return torch.stack([low, score.clamp(-1 / 6, 1 / 6), high], -1)


def find_features(units: Tensor, data: Tensor) -> UnitFeatures:
    """From simulated units (N, d) from all over the bounds. The data (D, n, d) only show which
    variables are never seen together, as those of different conditions are not.
    """
    d = units.shape[1]
    if d > MOST_VARIABLES:
        raise ValueError(
            f"Automatic features serve units of up to {MOST_VARIABLES} variables, and these have "
            f"{d}. Pass summary= a function from one unit to its features, whose means are matched."
        )
    distinct = [len(column[column.isfinite()].unique()) for column in units.T]
    categories = tuple(max(2, count) if count <= MOST_CATEGORIES else 0 for count in distinct)
    present = ~data.isnan()
    together = [
        (first, second)
        for first, second in combinations(range(d), 2)
        if (present[..., first] & present[..., second]).any()
    ]
    return UnitFeatures(categories, tuple(together))


def _marginal(x: Tensor, knots: Tensor) -> Tensor:
    """(B, S) and (B, 1, K) -> the ramps and the two tails (B, S, K + 1)."""
    beyond = tails(x, knots[..., 0], knots[..., -1], _TAIL_SCALE * _span(knots))
    return torch.cat([ramps(x, knots), beyond], -1)


def _thinned(knots: Tensor) -> Tensor:
    """Every other one of many knots (..., K), with both ends."""
    return knots if knots.shape[-1] % 2 == 0 or knots.shape[-1] < 7 else knots[..., ::2]


def _span(knots: Tensor) -> Tensor:
    span = knots[..., -1] - knots[..., 0]
    return span.where(span > 0, 1.0)


def _distinct(ordered: Tensor, count: int) -> Tensor:
    """The first so many different values (D, count) of sorted samples (D, n), padded with inf."""
    found = [ordered[:, :1]]
    for _ in range(count - 1):
        found.append(_next_above(ordered, found[-1]))
    return torch.cat(found, 1)


def _quantiles(ordered: Tensor, count: int, size: int | None) -> Tensor:
    """(D, count) at even normal scores. A small sample uses fewer, and nearer its middle."""
    n = ordered.isfinite().sum(1, keepdim=True)
    suited = (n if size is None else torch.full_like(n, size)).to(ordered.dtype).clamp(min=1.0)
    used = (2 + suited.sqrt() / 2).round().clamp(_LEAST_KNOTS, count)
    reach = -torch.special.ndtri((_UNITS_IN_A_TAIL / suited).clamp(max=0.5))
    steps = torch.arange(count, device=ordered.device).minimum(used - 1) / (used - 1)
    levels = torch.special.ndtr((2 * steps - 1) * reach.clamp(_LEAST_REACH, _MOST_REACH))
    knots = ordered.gather(1, (levels * n).long().clamp(max=ordered.shape[1] - 1))
    # A value that holds two knots is common, as 0 often is. The next value parts it from the rest.
    tied = (knots[:, 1:] == knots[:, :-1]) & (steps[:, 1:] > steps[:, :-1])
    above, at_top = _next_above(ordered, knots), knots == knots[:, -1:]
    below = ordered.gather(1, (torch.searchsorted(ordered, knots) - 1).clamp(min=0))
    second = torch.nn.functional.pad(tied, (1, 0))
    return knots.where(~second, below.where(at_top, above)).sort().values


def _next_above(ordered: Tensor, values: Tensor) -> Tensor:
    """The next larger finite value of sorted samples (D, n) for (D, k), or else the same."""
    places = torch.searchsorted(ordered, values.contiguous(), right=True)
    found = ordered.gather(1, places.clamp(max=ordered.shape[1] - 1))
    return found.where(found.isfinite(), values)
