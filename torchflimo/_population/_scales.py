"""The scales on which populations are normal: theta on its scale is called u."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

SCALES = ("log", "linear", "logit")


def default_scale(lower_bound: float) -> str:
    return "log" if lower_bound >= 0 else "linear"


class Scales:
    """One scale for each entry of the last axis, for tensors like this one."""

    def __init__(self, kinds: Sequence[str], like: Tensor) -> None:
        self._log, self._logit = (
            torch.tensor([each == kind for each in kinds], dtype=torch.bool, device=like.device)
            for kind in ("log", "logit")
        )
        # (q,) a change of u over which theta is far from linear in it.
        self.unit = like.new_ones(len(kinds)).where(self._log | self._logit, math.inf)

    def forward(self, theta: Tensor) -> Tensor:
        return theta.log().where(self._log, theta.logit().where(self._logit, theta))

    def back(self, u: Tensor) -> Tensor:
        return u.exp().where(self._log, u.sigmoid().where(self._logit, u))

    def slope(self, u: Tensor) -> Tensor:
        """The derivative of `back`."""
        theta = self.back(u)
        return theta.where(self._log, (theta * (1 - theta)).where(self._logit, 1.0))
