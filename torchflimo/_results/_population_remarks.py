"""The remarks under a printed population, and the thresholds at which each appears."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._population import Findings
from ._tables import counted

_MOST_NAMED = 10
_OUTSIDE = 0.05  # of a population, beyond its bounds
_PRESSURE = 2.0  # standard errors; chance pulls less far past a limit that holds the truth
_MANY_LOST = 0.05  # of the simulated data sets
_FALSE_ALARMS = 0.005  # of each family of checks, on a right model


class Remark(NamedTuple):
    text: str
    doubt: bool = True
    warns: bool = False  # as a failed inference does


def population_remarks(
    findings: Findings, rows: Tensor, n_datasets: int, index: Any
) -> Iterator[Remark]:
    """`rows` (B,) are the usable data sets, and `index` labels all of them, or is None."""
    yield from _on_datasets(findings, rows, n_datasets, index)
    if not findings.matched.converged:
        yield Remark(
            "The fit did not converge: simulated studies never came to match the data, so the "
            "estimates are only the last ones tried. The model may not suit the data, or a "
            "parameter may be barely identified; share or fix one, or raise max_iter.",
            warns=True,
        )
    yield from _on_limits(findings)
    yield from _on_shape(findings)


def _on_datasets(findings: Findings, rows: Tensor, n_datasets: int, index: Any) -> Iterator[Remark]:
    def which(positions: Tensor) -> str:
        first = positions[:_MOST_NAMED].tolist()
        labels = f"index {_listed(first)}" if index is None else _listed(list(index[first]))
        more = ", ..." * (len(positions) > _MOST_NAMED)
        return f"{counted(len(positions), 'data set')} [{labels}{more}]"

    invalid = torch.ones(n_datasets, dtype=torch.bool, device="cpu").index_fill(0, rows, False)
    if invalid.any():
        yield Remark(
            f"Left out as invalid: {which(invalid.nonzero()[:, 0])}. Their summaries are not "
            "finite, or given does not hold for them. Gaps need a summary that skips NaN.",
            doubt=False,
            warns=True,
        )
    if len(lost := rows[findings.mode.isnan().any(1)]):
        yield Remark(f"Left out: {which(lost)}. Simulations near them are not finite.", warns=True)
    if len(outlying := rows[findings.outlying]):
        yield Remark(
            f"Outlying, and left out of the population: {which(outlying)}. No simulated data set "
            "came near to lying so far out. Look for an error in them, or a missing covariate."
        )
    distances = findings.matched.copies.distance[:, ~findings.outlying]
    if (share := float(distances.isnan().double().mean())) > _MANY_LOST:
        yield Remark(
            f"Simulated data sets left out: {share:.0%}, because they were not finite or given "
            "hardly ever held. Narrow the bounds to where the model works."
        )


def _on_limits(findings: Findings) -> Iterator[Remark]:
    design, matched = findings.design, findings.matched
    centre = matched.eta[design.intercepts]
    held = (centre <= design.lower) | (centre >= design.upper)
    shared = torch.ones_like(held)
    shared[design.pooled] = False
    if names := _chosen(design.parameters, held & shared):
        pulled = bool((matched.pull[design.intercepts] > _PRESSURE).any())
        yield Remark(f"On a bound: {names}. Widen it unless it is a real limit.", doubt=pulled)
    outside = findings.outside > _OUTSIDE
    if names := _chosen(design.parameters, outside & ~(held & shared)):
        yield Remark(
            f"The population presses on the bounds of {names}: up to "
            f"{float(findings.outside.max()):.0%} of it lies beyond, and is held at the bound. "
            "Widen them, or if they are real limits, choose a scale that keeps to them."
        )
    if names := _chosen(design.names, findings.vague):
        yield Remark(
            f"Not identified by these data sets, or barely: {names}. Fix a parameter or add "
            "summaries. One that may be 0 needs the linear scale."
        )


def _on_shape(findings: Findings) -> Iterator[Remark]:
    design, checks = findings.design, findings.checks
    pooled, r = [design.parameters[j] for j in design.pooled], max(1, design.r)
    if checks.misfit > _critical(1):
        yield Remark(
            "Misfit: the summaries scatter more than those of simulated data sets do, so the "
            "standard errors may mislead. The model may be wrong, or a shared parameter may vary."
        )
    limit = _critical(2 * r)
    shapes = {
        "skewed to the right": checks.skew > limit,
        "skewed to the left": checks.skew < -limit,
        "heavy-tailed": checks.tails > limit,
        "light-tailed or in two groups": checks.tails < -limit,
    }
    found = [
        f"{names} ({shape})" for shape, flags in shapes.items() if (names := _chosen(pooled, flags))
    ]
    if found:
        yield Remark(
            f"The population is not normal in {' and '.join(found)}. Its median and spread then "
            "only roughly describe it. Try another scale, or a covariate."
        )
    pairs = (checks.correlation.abs() > _critical(max(1, r * (r - 1) // 2))).nonzero().tolist()
    if pairs:
        names = ", ".join(f"{pooled[first]} with {pooled[second]}" for first, second in pairs)
        yield Remark(
            f"The population is correlated in {names}, which the fit takes as independent. A "
            "parameter written as a ratio to the other may remove that."
        )


def _critical(n_tests: int) -> float:
    return -NormalDist().inv_cdf(_FALSE_ALARMS / n_tests / 2)


def _chosen(names: Sequence[str], flags: Tensor) -> str:
    return _listed([name for name, flag in zip(names, flags.tolist(), strict=True) if flag])


def _listed(values: Sequence[Any]) -> str:
    return ", ".join(map(str, values))
