"""The back end for CUDA and ROCm. Importing it needs Triton.

`_emit` writes a tape's forms as source, through `_forms`, `_text` and `_lowering` and
around `_driver`; `_jit` hands that to Triton; `_launch` runs it; and `_checked` holds its first
results against the CPU's.
"""

from ._checked import CheckedExecutable, find_fault

__all__ = ["CheckedExecutable", "find_fault"]
