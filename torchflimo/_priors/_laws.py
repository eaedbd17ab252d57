"""The factors of a prior behind one interface: torch, scipy.stats, or a log density."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._devices import frozen_copy, place
from . import _torch_laws

_CPU = torch.device("cpu")


class Law:
    """A density over `size` numbers, within the box from `lower` to `upper`."""

    def __init__(
        self, given: Any, size: int, lower: Any = -math.inf, upper: Any = math.inf
    ) -> None:
        self.given, self.size = given, size
        self.lower: list[float] = np.broadcast_to(np.ravel(lower), size).tolist()
        self.upper: list[float] = np.broadcast_to(np.ravel(upper), size).tolist()

    def log_density(self, values: Tensor) -> Tensor:
        """(B, size) -> (B,), for values in the box."""
        raise NotImplementedError

    def sample(self, count: int) -> Tensor | None:
        """(count, size), seeded by torch's global generator; None if it has no sampler."""
        return None

    def __str__(self) -> str:
        return getattr(self.given, "__qualname__", type(self.given).__name__)


class TorchLaw(Law):
    def __init__(self, given: Distribution, dtype: torch.dtype) -> None:
        self.copy, self.dtype = _torch_laws.converted(given, dtype), dtype
        self.shape = given.batch_shape + given.event_shape
        super().__init__(given, self.shape.numel(), *_torch_laws.support_ends(self.copy, dtype))

    def log_density(self, values: Tensor) -> Tensor:
        shaped = values.reshape(-1, *self.shape)
        try:
            density = _torch_laws.log_density(self.copy, place(shaped, _CPU, self.dtype))
        except RuntimeError:  # a hand-written one may use tensors that it does not hold
            like = _torch_laws.first_tensor(self.given)
            own = shaped.float() if like is None else place(shaped, like.device, like.dtype)
            density = _torch_laws.log_density(self.given, own)
        return density.reshape(len(values), -1).sum(1)

    def sample(self, count: int) -> Tensor | None:
        try:
            return self.copy.sample((count,)).reshape(count, self.size)
        except (RuntimeError, TypeError):  # NotImplementedError is among them
            return None

    def __str__(self) -> str:
        try:
            return repr(self.given)
        except (NotImplementedError, AttributeError):
            return super().__str__()


class ScipyLaw(Law):
    def __init__(self, given: Any) -> None:
        self.joint = not hasattr(given, "support")
        if self.joint:
            super().__init__(given, np.size(given.rvs(random_state=0)))
            return
        lower, upper = np.broadcast_arrays(*given.support())
        if np.isnan(lower).any() or np.isnan(upper).any():
            raise ValueError("its arguments are not valid")
        super().__init__(given, lower.size, lower, upper)

    def log_density(self, values: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            density = self.given.logpdf(values.cpu().double().numpy())
        return torch.from_numpy(np.reshape(density, (len(values), -1)).sum(1))

    def sample(self, count: int) -> Tensor:
        random = np.random.default_rng(int(torch.randint(2**62, (), device=_CPU)))
        values = self.given.rvs(
            size=count if self.joint else (count, self.size), random_state=random
        )
        return torch.from_numpy(np.reshape(values, (count, self.size)))

    def __str__(self) -> str:
        if not hasattr(self.given, "dist"):
            return super().__str__()
        keywords = [f"{name}={value}" for name, value in self.given.kwds.items()]
        return f"{self.given.dist.name}({', '.join([*map(str, self.given.args), *keywords])})"


class FunctionLaw(Law):
    def log_density(self, values: Tensor) -> Tensor:
        function: Callable = frozen_copy(self.given, values.device, values.dtype)
        density = torch.as_tensor(function(values))
        if density.shape != values.shape[:1] or not density.is_floating_point():
            raise ValueError(
                f"it turned theta of shape {tuple(values.shape)} into {density.dtype} of shape "
                f"{tuple(density.shape)}, but must return one log density for each row, "
                f"({len(values)},)"
            )
        return density


def is_function(given: Any) -> bool:
    """Whether this is a log density, and not one of the many distributions that can be called."""
    return callable(given) and not (
        isinstance(given, type | Distribution) or hasattr(given, "logpdf") or hasattr(given, "rvs")
    )


def read_law(given: Any, dtype: torch.dtype) -> Law:
    """A continuous distribution of torch or scipy.stats."""
    name = getattr(given, "__name__", type(given).__name__)
    if isinstance(given, Distribution):
        discrete = _torch_laws.is_discrete(given)
    elif isinstance(given, type) or (callable(given) and hasattr(given, "rvs")):
        raise ValueError(
            "A prior needs its arguments, as in scipy.stats.norm(0, 1) or "
            f"torch.distributions.Normal(0.0, 1.0), and {getattr(given, 'name', name)} has none."
        )
    elif hasattr(given, "logpdf") and hasattr(given, "rvs"):
        from scipy.stats import rv_discrete

        discrete = isinstance(getattr(given, "dist", None), rv_discrete)
    elif hasattr(given, "logpmf") and hasattr(given, "rvs"):
        discrete = True
    else:
        raise ValueError(
            "A prior must be a torch.distributions object, a frozen scipy.stats one such as "
            "norm(0, 1), a list or dictionary of those, or one function from all of theta (B, p) "
            f"to a log density (B,), not a {name}."
        )
    if discrete:
        raise ValueError(
            f"A prior must be continuous, as the parameters are, and {name} is discrete. Use a "
            "continuous one, and round the parameter in the simulator."
        )
    try:
        return TorchLaw(given, dtype) if isinstance(given, Distribution) else ScipyLaw(given)
    except Exception as error:
        raise ValueError(f"The prior {name} cannot be used: {error!r}.") from error
