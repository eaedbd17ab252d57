"""The CPU's back end: vector machine code through LLVM."""

from ._factor import inverse_factors
from ._launch import NativeExecutable

__all__ = ["NativeExecutable", "inverse_factors"]
