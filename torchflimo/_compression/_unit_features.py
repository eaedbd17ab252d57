"""Automatic features of one unit: ramps between a sample's quantiles, and products of them.

Ramps span every broken line with those knots, so some combination of them is close to the score of
any smooth density. Knots at neighbouring counts make them indicators.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from .._hooks import OwnSummary
from ..summaries import ramps, squash, tails
from ._knots import distinct_values, ordered_values, quantile_knots

UNIT_KNOTS = "<unit knots>"  # (B, d, K) rising, with ties for those that are not used
REACH = "<reach>"  # (B, d, 2) past which the features of the tails grow as logarithms

MOST_VARIABLES = 16
MOST_CATEGORIES = 16  # a variable with more values is treated as continuous
_N_KNOTS = ((4, 13), (8, 7), (MOST_VARIABLES, 4))  # by the number of variables
_MOST_BENT_VARIABLES = 4  # with more, a pair has two products
_UNITS_IN_A_TAIL = 5  # with fewer, the mean of its feature is far from normal
_LEAST_REACH, _MOST_REACH = 0.7, 3.0  # of the outer knots, in normal scores
_LEAST_KNOTS = 4
_MOST_SEPARATE_RAMPS = 6  # for each side of a choice, of which one may be rare


@dataclass(frozen=True)
class UnitFeatures(OwnSummary):
    """For a unit of d variables."""

    categories: tuple[int, ...]  # how many values each variable takes; 0 for many
    pairs: tuple[tuple[int, int], ...]  # of variables whose products are features

    structure = "independent units"

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        """(B, S, *event) -> (B, S, m)."""
        values = y.reshape(*y.shape[:2], len(self.categories)).unbind(2)
        variables = [
            _Variable(
                x, context[UNIT_KNOTS][:, None, index, :count], context[REACH][:, None, index]
            )
            for index, (x, count) in enumerate(zip(values, self._counts, strict=True))
        ]
        parts = [variable.marginal for variable in variables]
        for index in sorted({index for pair in self.pairs for index in pair}):
            if not self.categories[index]:  # so that squared differences are in the span
                parts.append(variables[index].scores.square())
        for pair in self.pairs:
            first, second = (variables[index] for index in pair)
            kinds = [self.categories[index] for index in pair]
            if len(variables) > _MOST_BENT_VARIABLES:
                parts.append(first.scores * second.scores)
            elif 2 in kinds:  # each side of a choice has a distribution of its own
                choice, other = (first, second) if kinds[0] == 2 else (second, first)
                parts.append(choice.marginal[..., :1] * other.halved)
            else:
                parts.append(first.scores[..., 1:] * second.scores[..., 1:])
                parts.append((first.thirds[..., None] * second.thirds[..., None, :]).flatten(-2))
        return torch.cat(parts, -1)

    def anchor(self, data: Tensor, size: int | None = None) -> dict[str, Tensor]:
        """The entries for samples (D, n, *event), to suit samples of their own size or this one."""
        columns = data.reshape(*data.shape[:2], -1).unbind(2)
        longest, each = max(self._counts), []
        for values, count, categories in zip(columns, self._counts, self.categories, strict=True):
            ordered = ordered_values(values)
            if categories:
                found = distinct_values(ordered, count)
            else:
                found = quantile_knots(ordered, _scores(ordered, count, size))
            each.append(torch.cat([found, found[:, -1:].expand(-1, longest - count)], 1))
        knots = torch.stack(each, 1)
        # Two ramps from either end, or as far as there are any.
        falling, ends = (-knots).flip(-1), []
        for side in (knots.flatten(0, 1), falling.flatten(0, 1)):
            ends.append(distinct_values(side, 3)[:, 2] - side[:, 0])
        reach = torch.stack(ends, -1).unflatten(0, knots.shape[:2])
        return {UNIT_KNOTS: knots, REACH: reach.where(reach > 0, 1.0)}

    @property
    def _counts(self) -> list[int]:
        """The knots of each variable."""
        usual = next(count for most, count in _N_KNOTS if len(self.categories) <= most)
        return [categories or usual for categories in self.categories]


class _Variable:
    """The features of values x (B, S), with knots (B, 1, K) and the tails' reach (B, 1, 2)."""

    def __init__(self, x: Tensor, knots: Tensor, reach: Tensor) -> None:
        self.x, self.knots = x, knots
        self.ramps, self.tails = ramps(x, knots), tails(x, knots[..., 0], knots[..., -1], reach)
        self.marginal = torch.cat([self.ramps, self.tails], -1)

    @cached_property
    def halved(self) -> Tensor:
        """The marginal features, with neighbouring ramps joined if they are many."""
        if self.ramps.shape[-1] < _MOST_SEPARATE_RAMPS:
            return self.marginal
        joined = [part.mean(-1, keepdim=True) for part in self.ramps.split(2, -1)]
        return torch.cat([*joined, self.tails], -1)

    @cached_property
    def scores(self) -> Tensor:
        """(B, S, 2) from about -1 to 1: the normal score, and the value itself but in its tails."""
        knots, (below, above) = self.knots, self.tails.unbind(-1)
        used = (knots[..., 1:] > knots[..., :-1]).to(knots.dtype).sum(-1).clamp(min=1.0)
        normal = (self.ramps.sum(-1) + 2 * (above - below)) * (2 / used) - 1
        span = knots[..., -1] - knots[..., 0]
        linear = (self.x - knots[..., 0]) * (2 / span.where(span > 0, 1.0)) - 1
        return torch.stack([normal, squash(linear)], -1)

    @cached_property
    def thirds(self) -> Tensor:
        """(B, S, 3): the normal score's parts below, in and above the middle third."""
        score = self.scores[..., 0]
        middle = score.clamp(-1 / 3, 1 / 3)
        rest = score - middle
        return torch.stack([rest.clamp(max=0.0), middle, rest.clamp(min=0.0)], -1)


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


def _scores(ordered: Tensor, count: int, size: int | None) -> Tensor:
    """(D, count) even normal scores. A small sample (D, n) uses fewer, and nearer its middle."""
    n = ordered.isfinite().sum(1, keepdim=True)
    n = (n if size is None else torch.full_like(n, size)).to(ordered.dtype).clamp(min=1.0)
    used = (2 + n.sqrt() / 2).round().clamp(_LEAST_KNOTS, count)
    reach = -torch.special.ndtri((_UNITS_IN_A_TAIL / n).clamp(max=0.5))
    steps = torch.arange(count, device=ordered.device).minimum(used - 1) / (used - 1)
    return (2 * steps - 1) * reach.clamp(_LEAST_REACH, _MOST_REACH)
