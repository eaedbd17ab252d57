"""What a function's code refers to, with that of the functions inside it."""

import dis
import functools
import itertools
from collections.abc import Iterator
from types import CodeType

_GLOBAL_OPERATIONS = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME")
_NOT_OF_NUMBERS = ("ImportError", "ModuleNotFoundError", "KeyboardInterrupt", "StopIteration")


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


@functools.lru_cache(maxsize=1024)
def global_names(code: CodeType) -> frozenset[str]:
    return frozenset(step.argval for step in _steps(code) if step.opname in _GLOBAL_OPERATIONS)


@functools.lru_cache(maxsize=1024)
def catching_line(code: CodeType) -> int | None:
    """That of an `except` which could catch an error that depends on the numbers."""
    for before, step in itertools.pairwise(_steps(code)):
        bare = (before.opname, step.opname) == ("PUSH_EXC_INFO", "POP_TOP")
        if bare or (step.opname == "CHECK_EXC_MATCH" and before.argval not in _NOT_OF_NUMBERS):
            return (step.positions and step.positions.lineno) or code.co_firstlineno
    return None
