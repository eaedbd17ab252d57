"""From a PyTorch function to its kernel. Equal traces share their machine code."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._foreign import InterruptedKernel, Stage, cut_at_calls
from ._kernel import Kernel, without_collection
from ._loading import find_backend
from ._program import UntraceableError
from ._routines import to_program
from ._signature import signature
from ._tracer import trace

_MOST_KEPT = 32  # kernels in memory
_kept: OrderedDict[tuple, tuple[list[Stage], list[Kernel]]] = OrderedDict()
_keys: OrderedDict[tuple, Any] = OrderedDict()  # of those, by the signatures that led to them
_lock = threading.Lock()


def trace_kernel(
    function: Callable[..., Tensor],
    rows: Sequence[Tensor],
    R: Tensor,
    most_products: float = torch.inf,
) -> Any:
    """The `Kernel` of function(*rows, R), from one row (1, ...) of each and R (1, 1, n_draw).

    The function runs at every call, so the kernel is never stale. `most_products` limits its
    matrix products.
    """
    find_backend(R.device)  # without one, there is no use in tracing
    known = (signature(function, [*rows, R]), R.device, most_products)
    with _lock:
        if (key := _keys.get(known, ())) in _kept:
            _kept.move_to_end(key)
            return _kept[key][1][0]
    traced = trace(lambda *inputs: [function(*inputs)], [*rows, R])[0]
    if traced.n_products > most_products:
        raise UntraceableError("its matrix products are so large that PyTorch runs them faster")
    n_row_inputs = traced.n_inputs - R.numel()
    key = (traced.digest(), n_row_inputs, R.device, *traced.faults)
    with _lock:
        found = _kept.pop(key, None)
    if found is None:
        like = R.new_empty(0, dtype=torch.float64 if traced.double else torch.float32)
        with without_collection():
            stages, program = cut_at_calls(to_program(traced), traced.calls)
        kernels = [Kernel(each.program, n_row_inputs, like) for each in stages]
        found = stages, [*kernels, Kernel(program, n_row_inputs, like, traced.faults)]
    with _lock:
        _kept[key] = found
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        if known[0] is not None and not found[0]:
            _keys[known] = key
            if len(_keys) > _MOST_KEPT:
                _keys.popitem(last=False)
    return InterruptedKernel(*found, traced.calls, R.numel()) if found[0] else found[1][0]
