"""The audit at the answer: which points of a chunk are compared with the user's own code."""

import torch
from torch import Tensor

from .._devices import is_out_of_memory
from .._landscape import Audit, Points, Process, Simulations, check_process

_EVERY_NTH_DRAW = 32  # a draw costs about as much as one eager simulation
_REFERENCE_ROWS, _REFERENCE_SIMULATIONS = 16, 4  # a reference is a thousand times slower still
_LOST_SEARCH = 2  # times n_cov: simulations among which to find lost ones again


class MismatchError(Exception):
    """The fast path is not the user's model. Its text completes a sentence after "because"."""


def chosen_draws(theta: Tensor, datasets: Tensor) -> Tensor:
    """The draws (N,) to audit, of theta (B, p) whose data sets (B,) are in order.

    They are each data set's first, every so many others, and those with an extreme parameter.
    """
    chosen = torch.ones_like(datasets, dtype=torch.bool)
    chosen[1:] = datasets[1:] != datasets[:-1]
    chosen[::_EVERY_NTH_DRAW] = True
    chosen[theta.nan_to_num(torch.inf).argmin(0)] = True
    chosen[theta.nan_to_num(-torch.inf).argmax(0)] = True
    return chosen.nonzero()[:, 0]


def audit_points(
    fast: Simulations,
    on_host: Process | None,
    reference: Process | None,
    points: Points,
    names: tuple[str, ...],
    n_sim: int,
    n_cov: int,
    lost: Tensor | None,
) -> None:
    """Raise a MismatchError if the kernel differs from the process, or that from its reference.

    `lost` (B,) is the share of simulations that failed at each point, if it is known.
    """
    if fast.backend != Simulations.backend:
        audit = Audit(fast, fast.process, points.theta.device, on_host)
        try:
            wrong = audit.wrong_point(points, n_sim)
            if wrong is None and lost is not None and (lost > 0).any():
                worst = lost.nan_to_num(0.0).argmax()[None]
                audit.rerun_lost(points.take(worst), _LOST_SEARCH * n_cov)
        except RuntimeError as error:
            if not is_out_of_memory(error) and "out of bounds" not in str(error):
                # A trace has one row of one simulation, on which wrong shapes broadcast.
                pair = points.take(slice(1)).followed_by(points.take(slice(1)))
                check_process(fast.process, pair.theta, pair.context)
            raise
        if wrong is not None:
            raise MismatchError(f"the kernel's results differ from its own {_at(names, wrong)}")
    if reference is not None:
        few = points.take(slice(None, None, -(-len(points) // _REFERENCE_ROWS)))
        audit = Audit(fast, reference, points.theta.device)
        n_sim = _REFERENCE_SIMULATIONS // (2 if len(few) == 1 else 1)  # a lone row is run twice
        if (wrong := audit.wrong_point(few, n_sim)) is not None:
            raise MismatchError(f"its results on tensors and on numbers differ {_at(names, wrong)}")


def _at(names: tuple[str, ...], theta: Tensor) -> str:
    values = zip(names[:10], theta.tolist(), strict=False)
    return "at " + ", ".join(f"{name} = {value:.4g}" for name, value in values)
