"""A compiler from PyTorch functions of one simulation to kernels. It knows no statistics.

In order: `_tracer` records a function, by the rules of `_pointwise` and `_along_axes`; `_routines`
makes the record a `Program`; `_interpolation`, `_passes` and `_derivative` transform it; `_tape`
cuts it into blocks; and a back end runs those.
"""

from ._backend import Hashed, Reduction, Source
from ._kernel import Kernel, as_source, inverse_factors, trace_kernel
from ._recorder import UntraceableError
from ._rows import run_fused

__all__ = [
    "Hashed",
    "Kernel",
    "Reduction",
    "Source",
    "UntraceableError",
    "as_source",
    "inverse_factors",
    "run_fused",
    "trace_kernel",
]
