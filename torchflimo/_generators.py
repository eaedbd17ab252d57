"""Seeded randomness for code that draws from PyTorch's global generators, as layers and priors do.

To seed those generators and put them back afterwards would make the draws of other threads repeat.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_aten = torch.ops.aten


class OwnGenerators(TorchDispatchMode):
    """Inside `with`, this thread's random operations draw from generators that no one else sees.

    Each device's stream is that of `torch.manual_seed(seed)`, and goes on at the next `with`.
    Every operation inside passes through Python, so keep long computations out. Fused attention
    and cuDNN's recurrent layers take no generator, and advance the GPU's global one.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed
        self._generators: dict[torch.device, torch.Generator] = {}

    def _generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self._seed)
        return self._generators[device]

    def _dispatch(self, operator: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in operator.tags or any(
            isinstance(each, torch.Generator) for each in (*args, *kwargs.values())
        ):
            return operator(*args, **kwargs)
        if (seedable := _with_generator(operator)) is not None:
            like = args[0].device if args and isinstance(args[0], Tensor) else "cpu"
            generator = self._generator(torch.device(kwargs.get("device") or like))
            return seedable(*args, **{**kwargs, "generator": generator})
        if operator in _SPELLED_OUT:
            with self:
                return _SPELLED_OUT[operator](*args, **kwargs)
        return operator(*args, **kwargs)


# Defined in the class, it would be wrapped so as to import torch.compile, which takes seconds.
OwnGenerators.__torch_dispatch__ = OwnGenerators._dispatch  # type: ignore[assignment]


@functools.cache
def _with_generator(operator: Any) -> Any:
    """The overload that takes this one's arguments and a generator, or None."""

    def names(overload: Any) -> set[str]:
        return {argument.name for argument in overload._schema.arguments}

    family, wanted = operator.overloadpacket, names(operator) | {"generator"}
    overloads = [operator, *(getattr(family, name) for name in family.overloads())]
    return next((each for each in overloads if names(each) == wanted), None)


def _dropout(x: Tensor, p: float, train: bool | None) -> tuple[Tensor, Tensor]:
    """As `native_dropout`, which a GPU uses: the result, and which elements were kept."""
    p = 0.0 if train is False else p
    kept = torch.empty_like(x).bernoulli_(1 - p)
    return x * kept / (1 - p or 1.0), kept.bool()


# Operations that take no generator, in some releases of PyTorch or in any.
_SPELLED_OUT: dict[Any, Any] = {
    _aten.rand_like.default: lambda x, **options: torch.empty_like(x, **options).uniform_(),
    _aten.randn_like.default: lambda x, **options: torch.empty_like(x, **options).normal_(),
    _aten.native_dropout.default: _dropout,
}
