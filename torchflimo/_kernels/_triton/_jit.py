"""From source text to a kernel that Triton compiles at its first launch, and keeps on disk."""

import functools
import hashlib
import inspect
import linecache
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from . import _driver
from ._emit import KERNEL

if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 2):
    raise ImportError(f"this is Triton {triton.__version__}")

INTERPRETED = not isinstance(_driver.read_source, triton.JITFunction)  # by TRITON_INTERPRET=1
_MOST_KEPT = 256  # kernels in memory


def _jit(function: Callable) -> Any:
    """One compiled kernel then serves all sizes and alignments."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


sum_rows = _jit(_driver.sum_rows)


@functools.lru_cache(maxsize=_MOST_KEPT)
def kernel_from(text: str) -> Any:
    # Triton reads a function's source, and Python looks for that in its cache of lines first.
    file = f"torchflimo_{hashlib.sha256(text.encode()).hexdigest()[:16]}.py"
    linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
    names = {
        "__name__": __name__,
        "tl": tl,
        "read_source": _driver.read_source,
        "write_outputs": _driver.write_outputs,
        # The interpreter would spend longer entering a Triton function than running it.
        "function": (lambda plain: plain) if INTERPRETED else triton.jit(noinline=True),
    }
    exec(compile(text, file, "exec"), names)
    return _jit(names[KERNEL])
