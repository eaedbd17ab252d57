"""The CPU's back end: vector machine code through LLVM."""

from ._launch import NativeExecutable

__all__ = ["NativeExecutable"]
