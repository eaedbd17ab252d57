"""How a row ended. The numbers are stored in saved results and never change."""

from enum import IntEnum

from torch import Tensor

RUNNING = -1
SINGULAR = -2  # exact slopes failed, so the row must go on by differences


class Status(IntEnum):
    """The outcome of one inference. `CONVERGED` and `AT_BOUND` are the two successes."""

    CONVERGED = 0
    AT_BOUND = 1
    MAX_ITER = 2
    STALLED = 3
    FLAT = 4
    NON_FINITE = 5
    INVALID_DATA = 6
    TIME_LIMIT = 7
    OUTLIER = 8
    NO_ROOT = 9

    @property
    def explanation(self) -> str:
        """What happened, and what to do about it."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "a minimum was found",
    Status.AT_BOUND: "the minimum is on a bound or constraint; widen it unless it is a real limit",
    Status.MAX_ITER: "the iterations ran out; raise max_iter or give a better init",
    Status.STALLED: (
        "no step lowered the loss, though it slopes; try method='secant' or more n_sim, and if the "
        "simulator gives NaN nearby, state where it works with constraint="
    ),
    Status.FLAT: (
        "the loss is constant or NaN around the start; try another init, or method='secant'; "
        "an exact binomial needs a whole n"
    ),
    Status.NON_FINITE: (
        "the simulator gave NaN or infinity, or too few simulations met given=; narrow the bounds "
        "or give an init; an exact binomial needs a whole n"
    ),
    Status.INVALID_DATA: (
        "the observed summaries are not finite; look for a logarithm of 0, or for missing values "
        "that the summary does not skip as torch.nanmean does"
    ),
    Status.TIME_LIMIT: "the time ran out; raise time_limit",
    Status.OUTLIER: "every start ended above loss_threshold; raise it or n_starts",
    Status.NO_ROOT: "no parameters inside the bounds and the prior reproduce the summaries",
}


def succeeded(status: Tensor) -> Tensor:
    """Which of the statuses (...) are successes."""
    return (status == Status.CONVERGED) | (status == Status.AT_BOUND)
