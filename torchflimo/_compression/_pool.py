"""The pool: some dozens of features of a data set, of which a few combinations serve a fit.

Most are scores of an auxiliary model (Gallant and Tauchen 1996), in which each warped value has a
mean and a log variance that are linear in its predictors. A row's constants travel in its context.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from .._hooks import GAPS
from .._landscape import Context
from ..summaries import cross_sums, extremes, hinges, lagged, pairs, ramp_means, smoothed, squash
from ._structure import MOST_SEPARATE_VALUES, Structure
from ._warping import warp

# Entries of the context, with their shapes after the axis of rows.
WARP = "<warp>"  # (d, 5)
KNOTS = "<knots>"  # (d, K)
DESIGN = "<design>"  # (k, n) covariates, and for a series functions of time; there may be none
MEAN_CURVES = "<mean curves>"  # (d, 1 + q, n) the simulated mean, and how parameters move it
SPREAD_CURVES = "<spread curves>"  # (d, 1 + q, n) likewise for the spread

N_KNOTS, KNOT_REACH = 11, 2.3  # in normal scores
LOG_VARIANCE = (-4.0, 5.0)  # limits, relative to a typical residual's
_MOST_CURVED_VARIABLES = 3  # with more, predictors are straight, to keep the pool small
_LARGEST_INNOVATION = 8.0  # standard deviations; one outlier must not decide a sum
_VALUES_AT_ONCE = 2**15  # so that their dozens of predictors stay in the cache
_MEAN_MEMORIES, _VARIANCE_MEMORIES = (0.7, 0.92), (0.4, 0.75, 0.9, 0.97)


def coefficient_names(variable: int) -> tuple[str, str, str]:
    """The entries for its mean (K,), the size of its residuals (1,) and its log variance (K',)."""
    return f"<mean {variable}>", f"<size {variable}>", f"<variance {variable}>"


@dataclass(frozen=True)
class Pool:
    """The features of one kind of data. Series have shape (B, S, n), and z has (B, S, d, n)."""

    structure: Structure

    @property
    def predicted(self) -> range:
        """The variables that have predictors."""
        structure = self.structure
        if structure.few:
            return range(0)
        return range(0 if structure.serial or structure.varying else 1, structure.d)

    def __call__(self, y: Tensor, context: Context) -> Tensor:
        """Data (B, S, *event) -> features (B, S, m). A CPU takes them in blocks."""
        most = max(1, _VALUES_AT_ONCE // (self.structure.n * self.structure.d))  # simulations
        if y.shape[0] * y.shape[1] <= most or y.device.type != "cpu":
            return self._features(y, context)
        parts, size = [], max(1, most // y.shape[1])
        for start in range(0, len(y), size):
            own = {name: value[start : start + size] for name, value in context.items()}
            blocks = y[start : start + size].split(most, 1)
            parts.append(torch.cat([self._features(block, own) for block in blocks], 1))
        return torch.cat(parts)

    def _features(self, y: Tensor, context: Context) -> Tensor:
        structure = self.structure
        z, weights = self.standardised(y, context)
        if structure.few:
            first, second = pairs(x := squash(z[:, :, 0]))
            return torch.cat([z[:, :, 0], x, x * x, first * second, (first - second).abs()], -1)
        parts = [ramp_means(z, context[KNOTS][:, None], weights), extremes(z)]
        parts.append((z * z * weights).sum(-1))
        for variable in self.predicted:
            parts += self._scores(z, weights[:, :, variable], variable, context)
        if structure.varying and structure.n * structure.d <= MOST_SEPARATE_VALUES:
            parts.append(z)
        return torch.cat([part.flatten(2) for part in parts], -1)

    def standardised(self, y: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """z, with typical values in the gaps, and the weights (B or 1, 1, d, n) of a mean."""
        structure = self.structure
        z = warp(structure.table(y), context[WARP])
        if GAPS not in context:
            return z, z.new_full((1, 1, structure.d, structure.n), 1 / structure.n)
        gaps = structure.table(context[GAPS][:, None])
        typical = context[MEAN_CURVES][:, None, :, 0] if MEAN_CURVES in context else 0.0
        present = (~gaps).to(z.dtype)
        count = present.sum(-1, keepdim=True)
        # Data without any value get NaN, and so their status.
        valid = count.sum(-2, keepdim=True)
        return z.where(~gaps, typical) * (valid / valid), present / count.clamp(min=1.0)

    def mean_predictors(self, z: Tensor, variable: int, context: Context) -> list[Tensor]:
        """The earlier variables at the same position, the past of all, and the design."""
        structure, own = self.structure, z[:, :, variable]
        curved = structure.d <= _MOST_CURVED_VARIABLES

        def bends(x: Tensor, of: int, *places: int) -> list[Tensor]:
            return hinges(x, _tenths(context, of, places)) if curved else []

        predictors = [torch.ones_like(own)]
        for other, x in enumerate(z.unbind(2)):
            if other < variable:
                predictors += [x, *bends(x, other, 2, 4, 6, 8)]
            if structure.serial:
                places = range(1, 10) if other == variable else (5,)
                predictors += [lagged(x), *bends(lagged(x), other, *places)]
                if curved or other == variable:
                    predictors += [lagged(x, 2), *(smoothed(x, each) for each in _MEAN_MEMORIES)]
        if structure.serial and structure.d == 1:
            # After a low value, as a count of 0 is, the older ones say more of the hidden state.
            older = [*bends(lagged(own, 2), 0, 5, 7), lagged(own, 3)]
            low = lagged(own).clamp(-1.0, 0.0)
            predictors += [*older, lagged(own, 4), lagged(own, 5)]
            predictors += [low * each for each in (lagged(own, 2), *older)]
        if structure.varying:
            curves = context[MEAN_CURVES][:, None, variable].unbind(2)
            predictors += curves
            predictors += context[DESIGN][:, None].unbind(2) if DESIGN in context else []
            predictors += [lagged(curves[0])] * structure.serial
        return predictors

    def recent_variances(self, residuals: Tensor) -> list[Tensor]:
        """Moving averages of the squared residuals, which start at their typical size of 1."""
        if not self.structure.serial or self.structure.d > _MOST_CURVED_VARIABLES:
            return []
        excess = residuals * residuals - 1
        return [1.05 + smoothed(excess, memory) for memory in _VARIANCE_MEMORIES]

    def variance_predictors(
        self, own: Tensor, mean: Tensor, recent: list[Tensor], variable: int, context: Context
    ) -> list[Tensor]:
        """A constant and the mean first; then its bends, the last value, and the curves."""
        structure = self.structure
        predictors = [torch.ones_like(mean), mean.clamp(-3.0, 3.0)]
        if structure.d <= _MOST_CURVED_VARIABLES:
            predictors += [mean.clamp(lowest, 3.0) for lowest in (-1.0, 0.0, 1.0)]
        if recent:
            last = lagged(own)
            knots = _tenths(context, variable, range(0, 11, 2))
            predictors += [last.clamp(*ends) for ends in pairwise(knots)]
            predictors += [variance.log() for variance in recent]
        if structure.varying:
            predictors += context[SPREAD_CURVES][:, None, variable].unbind(2)
        return predictors

    def _scores(self, z: Tensor, weights: Tensor, variable: int, context: Context) -> list[Tensor]:
        """Means (B, S, k) of functions of one variable's innovations, times their predictors."""
        for_mean, size, for_variance = (context[name] for name in coefficient_names(variable))
        own, predictors = z[:, :, variable], self.mean_predictors(z, variable, context)
        mean = combine(predictors, for_mean)
        residuals = (own - mean) * ((weights > 0) / size[..., None])
        recent = self.recent_variances(residuals)
        scales = self.variance_predictors(own, mean, recent, variable, context)
        precision = (-0.5 * combine(scales, for_variance).clamp(*LOG_VARIANCE)).exp()
        innovations = (residuals * precision).clamp(-_LARGEST_INNOVATION, _LARGEST_INNOVATION)
        excess = innovations * innovations - 1

        shifts = [innovations * precision]
        if not self.structure.serial:  # the scores of other families of regression
            shifts += [residuals, innovations.clamp(-1.0, 1.0), own * own]
        shapes = [innovations.clamp(k, k + 1) - min(max(0, k), k + 1) for k in range(-3, 3)]
        curved = self.structure.d <= _MOST_CURVED_VARIABLES
        products = [
            (shifts if curved else shifts[:1], predictors),
            ([excess, innovations.abs() - 0.8], scales),
            ([excess * precision * precision], [scales[0], *recent]),  # variances that add
            (shapes, scales[: 1 + curved]),
        ]
        sums = [cross_sums([weights * each for each in left], right) for left, right in products]
        return [*sums, extremes(innovations)]


def _tenths(context: Context, variable: int, places: Iterable[int]) -> list[Tensor]:
    """Points (B, 1, 1) so many tenths of the way between a variable's outer knots.

    Unlike quantiles, they do not crowd at a common value.
    """
    knots = context[KNOTS][:, variable, None, None]
    return [knots[..., 0] + place / 10 * (knots[..., -1] - knots[..., 0]) for place in places]


def combine(predictors: list[Tensor], coefficients: Tensor) -> Tensor:
    """K series (B, S, n) and coefficients (B, K) -> their weighted sum (B, S, n)."""
    stacked = torch.stack(torch.broadcast_tensors(*predictors), -2)
    return (coefficients[:, None, None] @ stacked)[:, :, 0]
