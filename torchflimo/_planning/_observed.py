"""`Observed`: summaries in place of the data that they were computed from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import as_tensor
from .._landscape import check_symmetric_positive, labelled_matrix
from ._labels import name_labels, order_of


@dataclass(frozen=True, eq=False)
class Observed:
    """Summaries in place of data, such as the moments that a study has published.

    Attributes:
        summaries: (D, m), or (m,) for one data set, in the order of the simulator's summary.
            If that returns a dictionary, a dictionary, Series or DataFrame is matched by name.
        covariance: of these summaries, (m, m) or (D, m, m). It then gives the default weights
            and the standard errors. Without it, the model's own covariance does.
    """

    summaries: Any
    covariance: Any = None


def read_observed(
    observed: Observed, dtype: torch.dtype, single: bool
) -> tuple[Tensor, Tensor | None]:
    """The summaries (D, m), and their covariance (D, m, m) if it was given."""
    summaries, labels = observed.summaries, name_labels(observed.summaries)
    if isinstance(summaries, Mapping):
        summaries = np.stack(np.broadcast_arrays(*map(_numbers, summaries.values())), -1)
    summaries = as_tensor(summaries, "Observed.summaries", dtype)
    given = tuple(summaries.shape)
    summaries = torch.atleast_2d(summaries)
    if summaries.ndim != 2 or summaries.numel() == 0 or (single and len(summaries) > 1):
        raise ValueError(
            f"Observed.summaries has shape {given}. infer and sample take (m,), and batch_infer "
            "and batch_sample take (D, m)."
        )
    if observed.covariance is None:
        return summaries, None
    n_datasets, m = summaries.shape
    covariance, own = labelled_matrix(observed.covariance, "Observed.covariance")
    if m == 1 and covariance.numel() == 1:
        covariance = covariance.reshape(1, 1)
    if covariance.shape not in ((m, m), (n_datasets, m, m)):
        raise ValueError(
            f"Observed.covariance has shape {tuple(covariance.shape)}, but must be ({m}, {m}) or "
            f"({n_datasets}, {m}, {m}). From standard errors alone, make it with "
            "numpy.diag(stderr**2)."
        )
    covariance = check_symmetric_positive(covariance, "Observed.covariance", definite=True)
    if own is not None and labels is not None:
        order = order_of(own, labels, "Observed.covariance")
        covariance = covariance[order][:, order]
    return summaries, covariance.to(summaries.device).expand(n_datasets, m, m)


def _numbers(values: Any) -> np.ndarray:
    return as_tensor(values, "Observed.summaries").cpu().numpy()
