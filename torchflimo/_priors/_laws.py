"""The factors of a prior behind one interface: torch, scipy.stats, any like them, or a function."""

import copyreg
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._devices import as_tensor, frozen_copy, place
from .._generators import OwnGenerators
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
        _mend_pickling()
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
        if hasattr(self.given, "rvs"):
            shape = count if self.joint else (count, self.size)
            values = self.given.rvs(size=shape, random_state=random)
        else:  # one of SciPy's newer objects, such as stats.Normal
            values = self.given.sample(count, rng=random)
        return torch.from_numpy(np.reshape(values, (count, self.size)))

    def __str__(self) -> str:
        if not hasattr(self.given, "dist"):
            return super().__str__() if hasattr(self.given, "rvs") else str(self.given)
        keywords = [f"{name}={value}" for name, value in self.given.kwds.items()]
        return f"{self.given.dist.name}({', '.join([*map(str, self.given.args), *keywords])})"


def _mend_pickling() -> None:
    """Without this, a worker would get any `stats.Normal` as the standard normal (SciPy 1.17)."""
    from scipy import stats

    if hasattr(stats, "Normal"):
        copyreg.pickle(stats.Normal, lambda law: (_bare, (type(law),), vars(law)))


def _bare(kind: type) -> Any:
    return object.__new__(kind)


class DuckLaw(Law):
    """Any object with `log_prob` and `sample`, of tensors or of arrays, as sbi allows."""

    def __init__(self, given: Any) -> None:
        with OwnGenerators(0):
            self.example = given.sample((2,))
        if tuple(self.example.shape[:1]) != (2,):
            raise ValueError(f"sample((2,)) must give two draws, not {tuple(self.example.shape)}")
        super().__init__(given, math.prod(self.example.shape[1:]))

    def log_density(self, values: Tensor) -> Tensor:
        like, shaped = self.example, values.reshape(-1, *self.example.shape[1:])
        own = shaped.to(like) if isinstance(like, Tensor) else shaped.cpu().numpy()
        return as_tensor(self.given.log_prob(own), "log_prob").reshape(len(values), -1).sum(1)

    def sample(self, count: int) -> Tensor | None:
        if not isinstance(self.example, Tensor):
            return None  # our seed does not reach its generator
        return self.given.sample((count,)).detach().reshape(count, self.size)


class FunctionLaw(Law):
    def log_density(self, values: Tensor) -> Tensor:
        function: Callable = frozen_copy(self.given, values.device, values.dtype)
        density = self._for_each_row(function, values)
        if density.shape != values.shape[:1] or not density.is_floating_point():
            raise ValueError(
                f"it turned {len(values)} rows into {density.dtype} of shape "
                f"{tuple(density.shape)}, but must return one log density for each row, "
                f"({len(values)},)"
            )
        return density

    def _for_each_row(self, function: Callable, values: Tensor) -> Tensor:
        return torch.as_tensor(function(values))


class NamedFunctionLaw(FunctionLaw):
    """The log density of one parameter (B,), or of a vector (B, size) or each of its elements."""

    def _for_each_row(self, function: Callable, values: Tensor) -> Tensor:
        density = torch.as_tensor(function(values.squeeze(1)))
        elementwise = density.shape == values.shape and density.is_floating_point()
        return density.sum(1) if elementwise else density


def is_function(given: Any) -> bool:
    """Whether this is a log density, and not one of the many distributions that can be called."""
    methods = ("log_prob", "logpdf", "rvs")
    return callable(given) and not (
        isinstance(given, type) or any(hasattr(given, method) for method in methods)
    )


def read_law(given: Any, dtype: torch.dtype, size: int = 1) -> Law:
    """A continuous distribution, or the log density of a name that stands for `size` numbers."""
    if is_function(given):
        return NamedFunctionLaw(given, size)
    name = getattr(given, "__name__", type(given).__name__)
    kind: Callable[[Any], Law] = ScipyLaw
    if isinstance(given, Distribution):
        kind, discrete = partial(TorchLaw, dtype=dtype), _torch_laws.is_discrete(given)
    elif isinstance(given, type) or (callable(given) and hasattr(given, "rvs")):
        raise ValueError(
            "A prior needs its arguments, as in scipy.stats.norm(0, 1) or "
            f"torch.distributions.Normal(0.0, 1.0), and {getattr(given, 'name', name)} has none."
        )
    elif hasattr(given, "log_prob") and hasattr(given, "sample"):
        kind, discrete = DuckLaw, False
    elif hasattr(given, "logpdf") and (hasattr(given, "rvs") or hasattr(given, "sample")):
        # SciPy's base classes are rv_discrete and, privately, DiscreteDistribution.
        bases = type(getattr(given, "dist", given)).__mro__
        discrete = any("discrete" in base.__name__.lower() for base in bases)
    elif hasattr(given, "logpmf") and hasattr(given, "rvs"):
        discrete = True
    else:
        raise ValueError(
            "A prior must be a distribution of torch or scipy.stats, an object with log_prob and "
            f"sample, a log density, or a list or dictionary of those, not a {name}."
        )
    if discrete:
        raise ValueError(
            f"A prior must be continuous, as the parameters are, and {name} is discrete. Use a "
            "continuous one, and round the parameter in the simulator."
        )
    try:
        return kind(given)
    except Exception as error:
        raise ValueError(f"The prior {name} cannot be used: {error!r}.") from error
