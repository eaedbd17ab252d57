"""The CPU's back end: vector machine code through LLVM."""

from ._cycle import Cycle, Feed
from ._factor import inverse_factors
from ._launch import Launch, NativeExecutable, watching

__all__ = ["Cycle", "Feed", "Launch", "NativeExecutable", "inverse_factors", "watching"]
