"""`y[mask] = f(y[mask])`, for a mask that differs between simulations.

The selection stands for all the numbers, and the assignment chooses among them. That holds only
while it is treated element by element, so any other use of it stops the trace.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._warnings import user_line
from ._pointwise import POINTWISE, where
from ._program import UntraceableError
from ._shadows import Shadows, identity

_ELEMENTWISE = {
    *POINTWISE,
    *("clone", "_to_copy", "detach", "alias", "expand", "new_ones", "new_zeros", "new_full"),
    *("zeros_like", "ones_like", "full_like"),
}
_MEASURES = (Tensor.size, Tensor.numel, torch.numel, Tensor.__len__, Tensor.shape.__get__)  # type: ignore[attr-defined]


class _Selection(NamedTuple):
    mask: np.ndarray  # its ids
    n_trailing: int  # axes after the selected one
    obstacle: str
    tensor: Tensor  # kept, so that no other memory gets its identity


class Selections:
    def __init__(self, shadows: Shadows) -> None:
        self._shadows = shadows
        self._selections: dict[int, _Selection] = {}

    def _among(self, values: Any) -> list[_Selection]:
        if not self._selections:
            return []
        tensors = [each for each in tree_leaves(values) if isinstance(each, Tensor)]
        return [self._selections[key] for key in map(identity, tensors) if key in self._selections]

    def may_concern(self, name: str) -> bool:
        return bool(self._selections) or name in ("index", "index_put")

    def is_measured_by(self, function: Any) -> bool:
        return bool(self._selections) and function in _MEASURES

    def refuse(self, values: Any) -> None:
        for selection in self._among(values):
            raise UntraceableError(selection.obstacle)

    def check(self, operands: Sequence[Any]) -> None:
        """Selections may meet each other, and tensors that are the same along the selected axis."""
        for selection in self._among(operands)[:1]:
            for tensor in (each for each in operands if isinstance(each, Tensor)):
                own = self._selections.get(identity(tensor))
                along = (
                    tensor.shape[-1 - selection.n_trailing :][:1]
                    if tensor.ndim > selection.n_trailing
                    else ()
                )
                alike = own is not None and np.array_equal(own.mask, selection.mask)
                if not alike and (
                    own is not None or (self._shadows.varies(tensor) and along not in ((), (1,)))
                ):
                    raise UntraceableError(selection.obstacle)

    def pass_on(self, operands: Sequence[Any], result: Any) -> None:
        for selection in self._among(operands)[:1]:
            for tensor in tree_leaves(result):
                self._selections[identity(tensor)] = selection._replace(tensor=tensor)

    def follow(self, name: str, args: tuple, kwargs: dict[str, Any]) -> tuple[Tensor] | None:
        """The operator's result, if it selects or assigns by such a mask."""
        if name in ("index", "index_put") and any(map(self._is_mask, args[1])):
            *before, mask = args[1]
            obstacle = f"it selects by simulated values{user_line()}"
            if any(each is not None for each in before) or args[0].is_complex():
                raise UntraceableError(obstacle)
            self.refuse(args[:2])
            return (self._select(args[0], len(before), mask, obstacle, *args[2:]),)
        if name in _ELEMENTWISE:
            self.check([*args, *kwargs.values()])
        else:
            self.refuse((args, kwargs))
        return None

    def _is_mask(self, index: Tensor | None) -> bool:
        return index is not None and index.dtype == torch.bool and self._shadows.varies(index)

    def _select(
        self,
        x: Tensor,
        axis: int,
        mask: Tensor,
        obstacle: str,
        values: Tensor | None = None,
        accumulate: bool = False,
    ) -> Tensor:
        shadows, n_trailing = self._shadows, x.ndim - axis - mask.ndim
        old, chosen = shadows.read(x), shadows.read(mask)
        everything = x.flatten(axis, axis + mask.ndim - 1).clone(
            memory_format=torch.contiguous_format
        )
        if values is None:
            shadows.write(everything, old)
            own = _Selection(chosen.ids.copy(), n_trailing, obstacle, everything)
            self._selections[identity(everything)] = own
            return everything
        selected = self._among([values])
        one_for_all = values.ndim <= n_trailing or values.numel() == 1
        if not (np.array_equal(selected[0].mask, chosen.ids) if selected else one_for_all):
            raise UntraceableError(obstacle)
        new = shadows.read(values).spread(everything.shape).reshape(*x.shape)
        result = where(chosen[(..., *[None] * n_trailing)], old + new if accumulate else new, old)
        shadows.start_changing(x)
        shadows.write(x, result)
        return x
