"""Running the GPU's kernels on CPU tensors, through Triton's interpreter."""

import functools
from collections import OrderedDict
from contextlib import contextmanager

import numpy as np
import pytest

from torchflimo._kernels import _kernel, _loading, _rows, _tracing


def fused_multiply_add(x, y, z):
    """Rounded once, as on a card, by Dekker's exact product and Knuth's exact sum."""
    if z.dtype == np.float32:
        return (x.astype(float) * y + z).astype(np.float32)

    def halves(number):
        scaled = number * (2**27 + 1)
        high = scaled - (scaled - number)
        return high, number - high

    (a, b), (c, d), product = halves(x), halves(y), x * y
    total = product + z
    part = total - product
    lost = (product - (total - part)) + (z - part) + ((a * c - product + a * d + b * c) + b * d)
    return np.where(np.isfinite(lost) & (lost != 0), total + lost, total)


@contextmanager
def interpreted(checked=False, **card):
    """Inside, every new kernel is Triton's. The keywords change what the `Card` says of itself."""
    pytest.importorskip("triton", minversion="3.2")
    from triton.runtime import interpreter

    from torchflimo._kernels._triton import CheckedExecutable, _jit, _launch

    if not _jit.INTERPRETED:
        pytest.skip("Triton compiles for the device in this run")

    def load(tape, dtype, most_nodes, device):
        if checked:
            return CheckedExecutable(tape, dtype, most_nodes, device)
        described = _launch.describe_card(device)._replace(**card)
        return _launch.TritonExecutable(tape, dtype, most_nodes, device, described)

    def find_backend(device):
        return "triton", functools.partial(load, device=device)

    def fma(builder, x, y, z):
        return interpreter.TensorHandle(fused_multiply_add(x.data, y.data, z.data), z.dtype.scalar)

    with pytest.MonkeyPatch.context() as patch:
        for module in (_kernel, _loading):
            patch.setattr(module, "find_backend", find_backend)
        patch.setattr(_tracing, "_kept", OrderedDict())
        patch.setattr(_rows, "_fused", {})
        patch.setattr(interpreter.InterpreterBuilder, "create_fma", fma)
        yield
