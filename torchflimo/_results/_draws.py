"""The result of `batch_sample` and `sample`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._planning import FAR_FROM_NORMAL
from .._uniforms import Stream, check_count, resolve_seed, row_keys, uniforms
from ._result import Result, check_level
from ._tables import counted, failures, status_names, table

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Result):
    """Weighted draws of p parameters for D data sets. From `sample`, or as `draws[i]`, it has no D.

    Attributes:
        names: the p parameters.
        bounds: each parameter's (lower, upper).
        theta: (D, n_samples, p). A failed draw holds where its search ended, or NaN.
        weights: (D, n_samples), summing to 1. A failed draw has weight 0; if all of a data set's
            failed, its weights are NaN.
        loss: (D, n_samples).
        status: (D, n_samples) values of `Status`.
        method: "synthetic-likelihood", or the solver of the fits to single simulations, or both.
        synthetic: (D,) whether a data set's draws come from the synthetic likelihood.
        nonnormality: (D,) for those, how far the summaries are from normal; above 1.3 is far.
        settings: the options that determine the result, the seed and the prior among them.
    """

    weights: Tensor
    # None in files of release 0.1.0, whose draws are all fits.
    synthetic: Tensor | None = None
    nonnormality: Tensor | None = None
    _ess: Tensor | None = None  # resampled draws repeat, which their weights do not show

    @property
    def ess(self) -> Tensor:
        """(D,) the effective sample size; 0 where every draw failed."""
        if self._ess is not None:
            return self._ess
        return self.weights.square().sum(-1).reciprocal().nan_to_num(nan=0.0)

    def quantile(self, level: float | Sequence[float]) -> Tensor:
        """(D, p) the weighted quantile of each parameter; (L, D, p) for a sequence of L levels."""
        levels = np.asarray(level.tolist() if isinstance(level, Tensor) else level)
        if levels.ndim > 1 or not levels.size or levels.dtype.kind not in "fiu":
            raise ValueError(f"level must be a number or a flat sequence of them, not {level!r}.")
        for each in levels.reshape(-1).tolist():
            check_level(each)
        theta, order = self.theta.mT.sort(-1)  # (D, p, n_samples)
        mass = self.weights[..., None, :].expand_as(theta).gather(-1, order).cumsum(-1)
        shares = mass.new_tensor(levels.tolist()) * mass[..., -1:]  # (D, p, L)
        # A data set without weights has NaN, which sorts past the end.
        index = torch.searchsorted(mass.contiguous(), shares.contiguous())
        found = theta.gather(-1, index.clamp(max=theta.shape[-1] - 1)).movedim(-1, 0)
        found = found.where(self.ess[..., None] > 0, math.nan)
        return found if levels.ndim else found[0]

    def interval(self, level: float = 0.95) -> Tensor:
        """(D, p, 2) equal-tailed intervals."""
        check_level(level)
        return self.quantile([0.5 - level / 2, 0.5 + level / 2]).movedim(0, -1).contiguous()

    def resample(self, n_samples: int | None = None, *, seed: int | None = 0) -> Tensor:
        """(D, n_samples, p) draws of equal weight, by systematic resampling, in random order."""
        draws = self._batched()
        n_samples = draws.weights.shape[1] if n_samples is None else n_samples
        check_count("n_samples", n_samples)
        mass = draws.weights.nan_to_num(nan=1.0).cumsum(1)
        datasets = torch.arange(len(mass), device=mass.device)
        keys = row_keys(resolve_seed(seed), Stream.CHOICE, datasets)
        u = uniforms(keys, 1, n_samples + 1, mass.dtype)[:, 0]
        targets = (u[:, 1:].argsort(1) + u[:, :1]) / n_samples * mass[:, -1:]
        index = torch.searchsorted(mass, targets.minimum(mass[:, -1:]))
        theta = draws.theta.take_along_dim(index[..., None], 1)
        theta = theta.where(draws.ess[:, None, None] > 0, math.nan)
        return theta if draws is self else theta[0]

    def to_frame(self) -> "pandas.DataFrame":
        """A line a draw, failed ones too: status, loss, weight and the parameters."""
        import pandas

        draws = self._batched()
        columns = {
            "status": status_names(draws.status.flatten()),
            "loss": draws.loss.flatten().cpu().numpy(),
            "weight": draws.weights.flatten().cpu().numpy(),
        }
        if taken := [name for name in self.names if name in columns]:
            raise ValueError(f"Two columns would be named {taken[0]!r}. Rename that parameter.")
        columns |= dict(zip(self.names, draws.theta.flatten(0, 1).T.cpu().numpy(), strict=True))
        return pandas.DataFrame(columns, draws._datasets_by("draw", range(draws.status.shape[1])))

    def to_arviz(self, *, seed: int | None = 0) -> Any:
        """The draws as one ArviZ chain. ArviZ knows no weights, so they are resampled.

        Several data sets lie along the dimension "dataset". Judge the size by `ess`, not by ArviZ.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("Exporting needs ArviZ: install the extra 'arviz'.") from error
        theta = self.resample(seed=seed).movedim(-2, 0)[None].cpu().numpy()  # (1, draws, D, p)
        posterior = {name: theta[..., index] for index, name in enumerate(self.names)}
        dims = {name: ["dataset"] for name in self.names} if theta.ndim == 4 else None
        if int(arviz.__version__.split(".")[0]) >= 1:
            return arviz.from_dict({"posterior": posterior}, dims=dims)
        return arviz.from_dict(posterior=posterior, dims=dims)

    def __repr__(self) -> str:
        draws = self._batched()
        n_datasets, n_samples = draws.status.shape
        kind = "Confidence distribution" if self.settings["prior"] is None else "Posterior"
        head = (
            f"{kind} for {counted(n_datasets, 'data set')}: {counted(n_samples, 'draw')} by "
            f"{self.method}, effective size {float(draws.ess.median()):,.0f}"
        )
        columns = {
            title: draws.quantile(level).nanmedian(0).values
            for title, level in (("median", 0.5), ("95% lower", 0.025), ("95% upper", 0.975))
        }
        over = ["Each figure is the median over data sets."] * (n_datasets > 1)
        notes = [*over, *failures(self.status, "draw"), *shape_remarks(draws)]
        return "\n".join([head, *table(self.names, columns), *notes, *self._slowness()])


def shape_remarks(draws: Draws) -> list[str]:
    """A sentence, if summaries are too far from normal for the synthetic likelihood."""
    if draws.nonnormality is None or not (far := draws.nonnormality > FAR_FROM_NORMAL).any():
        return []
    return [
        f"For {counted(int(far.sum()), 'data set')}, a summary is far from normal (nonnormality "
        f"up to {float(draws.nonnormality[far].max()):.1f}), so the synthetic likelihood is "
        "approximate. Transform skewed summaries, by a logarithm or a root, and pool sparse counts."
    ]
