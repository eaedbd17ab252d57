"""A compiler from PyTorch functions of one simulation to kernels. It knows no statistics.

In order: `_tracer` records a function, by the `_rules`; `_routines` makes the record a `Program`;
`_interpolation` and `_passes` transform it; `_fusion` makes it a `Tape`, which `_forward` and
`_reverse` differentiate; `_words` lays that out; and a back end renders and runs it.
"""

from ._backend import LEAST_FINITE_SHARE, Hashed, Reduction, Source
from ._kernel import Kernel, as_source, take_rows
from ._loading import inverse_factors
from ._program import UntraceableError
from ._repeating import run_repeated
from ._rows import run_fused
from ._tracing import trace_kernel

__all__ = [
    "LEAST_FINITE_SHARE",
    "Hashed",
    "Kernel",
    "Reduction",
    "Source",
    "UntraceableError",
    "as_source",
    "inverse_factors",
    "run_fused",
    "run_repeated",
    "take_rows",
    "trace_kernel",
]
