"""The search for the lowest minimum: a first descent, and others for the rows that need them.

A row gets another descent if its loss is too high for a right model, if a scout finds another
valley, or if the user asked for more starts. Descents may run side by side, but they are judged
in order, so the result does not depend on the batch.
"""

import itertools
import math
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from .._landscape import Landscape
from .._planning import Engine
from .._solvers import Status, succeeded
from .._uniforms import subkeys
from ._given_covariance import given_weights
from ._minimisation import ROOT_LOSS, Minimum, solve
from ._modes import scout, separated
from ._rows import put, take, where
from ._starts import Candidates, best_start, random_points
from ._weighting import Descent, descend, loosely, ran_away, weights_from

_SPARE_ROWS = 256  # so few rows cost about what one does, so further starts run side by side
_SURPRISE = 1e-4  # a loss that a right model reaches this rarely calls for another start
_MEDIAN_VARIANCE = math.pi / 2  # of a median over that of a mean: the noisier way to reduce
_TIE = 1e-6  # share of the loss within which two starts have found the same minimum
_NEARLY_AS_GOOD = 6.0  # in -2 log likelihood: a rival is at least a twentieth as likely


class Found(NamedTuple):
    """The best descent of each row, and the best other mode if it is nearly as good."""

    descent: Descent
    rival: Tensor  # (B, q), or NaN
    rival_gap: Tensor  # (B,) its excess in -2 log likelihood, or NaN


def search(
    engine: Engine,
    landscape: Landscape,
    start: Tensor | None,
    keys: Tensor,
    random_init: bool = False,
    reweigh: bool = True,
) -> Minimum:
    """The best minimum of each row, from `start` (B, q; NaN where unknown) and further points.

    The keys (B,) seed the random ones. Without `reweigh`, the landscape keeps its weights and the
    first good minimum serves.
    """
    searcher = Search(engine, landscape, keys, thorough=reweigh)
    return searcher.run(start, random_init).descent.minimum


class Search:
    """For the rows of one landscape. A `thorough` one finds the weights, and other modes."""

    def __init__(self, engine: Engine, landscape: Landscape, keys: Tensor, thorough: bool) -> None:
        self.engine, self.keys, self.thorough = engine, keys, thorough
        optimal = thorough and engine.settings.distance.simulates_weights
        given = given_weights(landscape) if optimal else None
        self.landscape = landscape if given is None else landscape.whitened(given)
        self.reweigh, self.names_rivals = optimal and given is None, optimal

    def run(self, start: Tensor | None, random_init: bool) -> Found:
        engine, candidates = self.engine, None
        settings, space = engine.settings, engine.objective.space
        unguided = torch.ones_like(self.keys).bool() if start is None else start.isnan().any(1)
        if random_init:
            start = random_points(engine, subkeys(self.keys, 0))
        elif start is None or unguided.any():
            start, candidates = best_start(engine, self.landscape, start, self.keys)
        start = space.pull_inside(start)
        first = descend(engine, self.landscape, start, self.reweigh)
        unknown = torch.full_like(start, math.nan)
        found = Found(first, unknown, torch.full_like(first.moved, math.nan))

        if engine.plan.n_starts > 1 and space.n_free:
            self._try_random_starts(found)
            if self.thorough and candidates is not None:
                self._try_other_valleys(found, candidates, unguided)
        if self.thorough and self.landscape.step_middle is not None:
            self._try_next_steps(found, where(~self.landscape.step_middle.isnan()).tolist())
        if self.reweigh:
            first.settled.logical_and_(~ran_away(first))
        if settings.loss_threshold is not None:
            minimum = first.minimum
            outlier = succeeded(minimum.status) & (minimum.loss > settings.loss_threshold)
            minimum.status.masked_fill_(outlier, Status.OUTLIER)
        return found

    def _try_other_valleys(self, found: Found, candidates: Candidates, unguided: Tensor) -> None:
        minimum = found.descent.minimum
        if len(rows := where(unguided & succeeded(minimum.status))):
            landscape = self._weighted(rows, found.descent)
            among, points = scout(
                self.engine, landscape, minimum.x[rows], minimum.loss[rows], take(candidates, rows)
            )
            self._try(found, rows[among], points)

    def _try_next_steps(self, found: Found, columns: list[int]) -> None:
        """Along a narrow valley, every value of a rounded parameter is a minimum of its own."""
        engine, minimum = self.engine, found.descent.minimum
        for column, step in itertools.product(columns, (-1, 1)):
            rows = where(succeeded(minimum.status))
            while len(rows):
                held, start = minimum.x[rows], minimum.x[rows]
                start[:, column] += step
                start = engine.objective.space.pull_inside(start)
                near = solve(engine, self._weighted(rows, found.descent), start, loosely(engine))
                lower = (near.loss < minimum.loss[rows]) & (near.x != held)[:, column]
                self._try(found, rows[lower], near.x[lower])
                rows = rows[step * (minimum.x[rows] - held)[:, column] > 0]

    def _try_random_starts(self, found: Found) -> None:
        engine, minimum = self.engine, found.descent.minimum
        tried, n_starts = 1, engine.plan.n_starts
        while tried < n_starts and len(rows := where(self._wanting(minimum, tried))):
            room = min(_SPARE_ROWS, engine.plan.rows_at_once)
            width = min(n_starts - tried, max(1, room // len(rows)))
            repeated = rows.repeat(width)
            attempts = tried + torch.arange(len(repeated), device=rows.device) // len(rows)
            points = random_points(engine, subkeys(self.keys[repeated], attempts))
            others = descend(engine, self.landscape.take(repeated), points, self.reweigh)
            for first in range(0, len(repeated), len(rows)):
                if not len(needed := where(self._wanting(minimum, tried)[rows])):
                    break
                self._keep_better(found, rows[needed], take(others, first + needed))
            tried += width

    def _try(self, found: Found, rows: Tensor, points: Tensor) -> None:
        if len(rows):
            other = descend(self.engine, self.landscape.take(rows), points, self.reweigh)
            self._keep_better(found, rows, other)

    def _wanting(self, minimum: Minimum, tried: int = 0) -> Tensor:
        """The rows (B,) that need another start, after so many."""
        settings = self.engine.settings
        wanting = ~_satisfied(self.engine, minimum)
        if tried and self.thorough and settings.n_starts and settings.loss_threshold is None:
            # Nothing betters an exact match, but another one would be a rival.
            wanting = ~minimum.exact | self.names_rivals
        return wanting & (minimum.status != Status.TIME_LIMIT)

    def _weighted(self, rows: Tensor, descent: Descent) -> Landscape:
        """These rows (B',) under the weights of their descents."""
        whole = len(rows) == len(self.keys)
        landscape = self.landscape if whole else self.landscape.take(rows)
        if descent.scatter is None:
            return landscape
        return landscape.whitened(weights_from(self.engine, take(descent.scatter, rows)))

    def _keep_better(self, found: Found, rows: Tensor, other: Descent) -> None:
        """Put `other` into these rows (B',) where it wins. The loser may be a rival."""
        held, new = take(found.descent.minimum, rows), other.minimum
        # The scales behind an exact match are those of its start, so its score means nothing.
        excess = (new.score - held.score).where(~(held.exact | new.exact), new.loss - held.loss)
        excess = excess.where(~(held.exact & new.exact), 0.0)
        wins = _wins(self.engine, held, new, excess)
        if self.names_rivals:
            close = succeeded(held.status) & succeeded(new.status)
            close &= excess.abs() < _NEARLY_AS_GOOD
            self._note_rivals(found, rows, (held.x, new.x), close, wins, excess)
        least_score = found.descent.least_score[rows].fmin(other.least_score)
        put(found.descent, rows[wins], take(other, wins))
        found.descent.least_score[rows] = least_score
        found.descent.minimum.n_iter[rows] = held.n_iter + new.n_iter

    def _note_rivals(
        self,
        found: Found,
        rows: Tensor,
        points: tuple[Tensor, Tensor],
        close: Tensor,
        wins: Tensor,
        excess: Tensor,
    ) -> None:
        """For the held and new points (B', q) of these rows; the other arguments are (B',)."""
        held, new = points
        gap = found.rival_gap[rows] - excess.where(wins, 0.0)
        distinct = torch.zeros_like(close)
        if len(among := where(close)):
            landscape = self._weighted(rows[among], found.descent)
            distinct[among] = separated(self.engine, landscape, held[among], new[among])
        # A winner from another valley may be the earlier rival, so the loser replaces that.
        nearer = distinct & (wins | ~(gap <= excess.abs()))
        gap = excess.abs().where(nearer, gap)
        rival = held.where(wins[:, None], new).where(nearer[:, None], found.rival[rows])
        found.rival[rows] = rival.where(gap[:, None] < _NEARLY_AS_GOOD, math.nan)
        found.rival_gap[rows] = gap.where(gap < _NEARLY_AS_GOOD, math.nan)


def _satisfied(engine: Engine, result: Minimum) -> Tensor:
    """Rows (B,) whose loss gives no reason to try another start."""
    settings, plan = engine.settings, engine.plan
    spare = plan.n_summaries - settings.n_free
    expects_root = plan.strategy.expects_root(plan.n_summaries, settings.n_free)
    expects_root &= settings.penalty is None
    if settings.loss_threshold is not None:
        limit = settings.loss_threshold
    elif settings.distance.simulates_weights:
        noise = 1 + _MEDIAN_VARIANCE / engine.plan.n_sim
        limit = ROOT_LOSS if expects_root else noise * float(chdtri(max(spare, 1), _SURPRISE))
    elif expects_root or settings.n_starts is not None:
        limit = -math.inf  # only an exact match shows that no other start can do better
    else:
        limit = math.inf
    return result.exact | (succeeded(result.status) & (result.loss <= limit))


def _wins(engine: Engine, held: Minimum, new: Minimum, excess: Tensor) -> Tensor:
    """Whether (B,) the new minimum, whose score is higher by `excess` (B,), replaces the held."""
    lower = (excess < -_TIE * held.loss.abs()) | (new.loss.isfinite() & ~held.loss.isfinite())
    wins = torch.where(
        succeeded(held.status), lower & succeeded(new.status), lower | succeeded(new.status)
    )
    if engine.settings.loss_threshold is not None:
        passes, passed = _satisfied(engine, new), _satisfied(engine, held)
        return passes.where(passes != passed, wins)
    return wins | (new.exact & ~held.exact)
