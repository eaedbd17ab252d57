"""Choosing the summaries of a chunk's rows: a first fit, and regressions that move on from it."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from scipy.special import chdtri
from torch import Tensor

from .._estimation import Search, linearise, ridge_inverse, take, where
from .._landscape import Context, Landscape, Scatter
from .._planning import Engine, Inputs, Observations
from .._running import Results
from .._solvers import Status
from .._uniforms import Stream, row_keys
from ._cloud import Cloud, Coordinates
from ._compressing import FINAL, SKETCH, SPREAD, Compressor, compression_of
from ._pool import Pool

# What a row learns beside its constants, with the shapes after the axis of rows.
START = "<start>"  # (p,) where the last regression puts the estimate
CLOUD = "<cloud>"  # (q, q) the covariance of the coordinates for a further one
PVALUE = "<pvalue>"  # () of the observed pool among the simulated ones there
SETTLED = "<settled>"  # () whether the regressions had stopped moving
RIVAL, RIVAL_GAP = "<rival>", "<rival gap>"  # (p,) and (): another mode of the first fit

_ROWS_AT_ONCE = 8  # each holds some megabytes of simulated features
_MOST_SKETCHES = 8
_STEADY = 2.2  # a factor on a variance; one that the data say nothing of grows by SPREAD
_MOST_ATTEMPTS = 6  # a plateau may draw half of all random starts
_SURPRISE = 0.02  # a p-value that calls for another attempt, which costs only time
_RULED_OUT = 2e-3  # and one at which a mode is given up
_FIRST_SPREAD = 2.0  # times the first fit's variance, which is already too large


class Builder:
    """The runner of a chunked job, whose engine matches the broad summaries."""

    def __init__(self, engine: Engine, *, pool: Pool, blank: Mapping[str, Tensor]) -> None:
        self.engine, self.blank = engine, blank
        self.compressor = Compressor(
            engine.model.raw, engine.objective.space, pool, engine.settings
        )

    @torch.no_grad()
    def __call__(self, inputs: Inputs) -> Results:
        """Entries of the context for these data sets, and a status."""
        engine, settings = self.engine, self.engine.settings
        inputs = inputs.to(settings.device, settings.dtype)
        observations = engine.observe(inputs)
        results = repeated(self.blank, len(inputs), device=settings.device)
        rows = valid = where(observations.summaries.isfinite().all(-1))
        for attempt in range(_MOST_ATTEMPTS):
            if not len(rows) or self._late():
                break
            cloud, rival, gap = self._first_fit(inputs, observations, rows, attempt)
            for at, found in self._built(cloud, inputs, observations, rows):
                found |= {RIVAL: rival[at], RIVAL_GAP: gap[at]}
                better = (_merit(found) > _merit(_rows(results, rows[at]))) | (attempt == 0)
                _put(results, rows[at][better], _rows(found, better))
            rows = rows[~(results[PVALUE][rows] >= _SURPRISE)]
        if len(rows := valid[results[RIVAL_GAP][valid].isfinite()]):
            self._try_rivals(results, inputs, observations, rows)
        results["status"][valid] = Status.TIME_LIMIT if self._late() else Status.CONVERGED
        return results

    def _try_rivals(
        self, results: Results, inputs: Inputs, observations: Observations, rows: Tensor
    ) -> None:
        """Broad summaries confuse modes that the pool tells apart, so build at the rivals too.

        One stays a rival if it does not return to the estimate, and reproduces the pool.
        """
        coordinates, space = self.compressor.coordinates, self.engine.objective.space
        x = space.to_free(results[RIVAL][rows])
        cloud = self._cloud(self._landscape(inputs, observations, rows, 0), x)
        for at, found in self._built(cloud, inputs, observations, rows):
            held = _rows(results, rows[at])
            centres = [coordinates.of(space.to_free(each[START])) for each in (held, found)]
            apart = ~_covers(Cloud(centres[0], held[CLOUD] + found[CLOUD]), centres[1])
            both = apart & (torch.minimum(held[PVALUE], found[PVALUE]) >= _RULED_OUT)
            wins = (held[PVALUE] < _RULED_OUT) & (_merit(found) > _merit(held))
            _put(results, rows[at][wins], _rows(found, wins))
            results[RIVAL][rows[at]] = found[START].where(both[:, None], math.nan)
            results[RIVAL_GAP][rows[at]] = held[RIVAL_GAP].where(both, math.nan)

    def _built(
        self, cloud: Cloud, inputs: Inputs, observations: Observations, rows: Tensor
    ) -> Iterator[tuple[Tensor, Results]]:
        """From a cloud for each of these rows (B,): some positions among them, with entries."""
        for at in torch.arange(len(rows), device=rows.device).split(_ROWS_AT_ONCE):
            if self._late():
                break
            context = _rows(observations.context, rows[at])
            yield at, self._build(take(cloud, at), inputs.data[rows[at]], context)

    def _late(self) -> bool:
        return time.time() > self.engine.plan.stopping.deadline

    def _first_fit(
        self, inputs: Inputs, observations: Observations, rows: Tensor, attempt: int
    ) -> tuple[Cloud, Tensor, Tensor]:
        """For these rows (B,), with any rival and its gap. Later attempts begin at random."""
        engine, space = self.engine, self.engine.objective.space
        landscape = self._landscape(inputs, observations, rows, attempt)
        keys = row_keys(engine.settings.seed, Stream.STARTS, inputs.offset + rows, attempt)
        start = None if observations.start is None else observations.start[rows]
        at_random = inputs.random_init or attempt > 0
        found = Search(engine, landscape, keys, thorough=True).run(start, at_random)
        x = found.descent.minimum.x
        x = x.where(x.isfinite().all(1, keepdim=True), space.interior)
        rival = space.to_theta(found.rival).where(found.rival_gap.isfinite()[:, None], math.nan)
        return self._cloud(landscape, x, found.descent.scatter), rival, found.rival_gap

    def _landscape(
        self, inputs: Inputs, observations: Observations, rows: Tensor, attempt: int
    ) -> Landscape:
        return self.engine.landscape(inputs, observations, rows, torch.full_like(rows, attempt))

    def _cloud(self, landscape: Landscape, x: Tensor, scatter: Scatter | None = None) -> Cloud:
        """Around x (B, q), as wide as the broad summaries leave it."""
        slopes = linearise(self.engine, landscape, x, scatter).slopes
        covariance = _FIRST_SPREAD * ridge_inverse(slopes @ slopes.mT)[0]
        return self.compressor.coordinates.around(x, covariance)

    def _build(self, cloud: Cloud, data: Tensor, context: Context) -> Results:
        """Small regressions move each row's cloud until it rests, and a large one ends there."""
        compressor, coordinates = self.compressor, self.compressor.coordinates
        sketched = {**context, **compressor.calibrate(cloud, context, SKETCH)}
        moving = torch.arange(len(data), device=data.device)
        for _ in range(_MOST_SKETCHES):
            old = take(cloud, moving)
            new = compressor.improve(old, data[moving], _rows(sketched, moving), SKETCH)[1]
            cloud.centre[moving], cloud.covariance[moving] = new
            if not len(moving := moving[~_rests(old, new)]):
                break
        constants = compressor.calibrate(cloud, context, FINAL)
        context = {**context, **constants}
        found, new = compressor.improve(cloud, data, context, FINAL)
        pvalue, likeness = compressor.judge(new.centre, data, context)
        return {
            **constants,
            **compression_of(found),
            **likeness,
            START: _theta(coordinates, new.centre),
            CLOUD: new.covariance,
            PVALUE: pvalue,
            SETTLED: _covers(cloud, new.centre),
        }


def repeated(blank: Mapping[str, Tensor], count: int, **placement: Any) -> Results:
    """One row (1, ...) of each array, so many times."""
    return {
        name: value.to(**placement).expand(count, *value.shape[1:]).clone()
        for name, value in blank.items()
    }


def _rests(old: Cloud, new: Cloud) -> Tensor:
    """Whether (B,) the cloud has moved by about a standard error at most, and kept its size.

    One that is too narrow holds the estimate back, so a small move alone proves nothing.
    """
    q = old.centre.shape[1]
    move = SPREAD * new.scores(old.centre[:, None]).square().sum((1, 2))
    axes = new.scores(new.centre[:, None] + old.root.mT).nan_to_num(0.0, 0.0, 0.0)
    ratios = torch.linalg.eigvalsh(axes.mT @ axes)  # of the old variances to the new
    return (move <= q / 2 + 1) & (ratios.log().abs() <= math.log(_STEADY)).all(1)


def _covers(cloud: Cloud, u: Tensor) -> Tensor:
    """Whether (B,) points (B, q) lie where the cloud has 95% of its own."""
    return cloud.scores(u[:, None]).square().sum((1, 2)) <= float(chdtri(u.shape[1], 0.05))


def _merit(found: Mapping[str, Tensor]) -> Tensor:
    """(B,) by which attempts are ranked."""
    return found[PVALUE].nan_to_num(-1.0)


def _theta(coordinates: Coordinates, u: Tensor) -> Tensor:
    return coordinates.space.to_theta(coordinates.inside(u))


def _rows(tensors: Mapping[str, Tensor], rows: Tensor) -> dict[str, Tensor]:
    return {name: value[rows] for name, value in tensors.items()}


def _put(tensors: Results, rows: Tensor, values: Results) -> None:
    for name, value in values.items():
        tensors[name][rows] = value
