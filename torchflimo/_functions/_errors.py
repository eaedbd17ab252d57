"""What can go wrong in a user's function, and where in their code it did."""

import functools
import linecache
import sys
import traceback

import numpy as np

# These run as they are. All other Python code counts as the user's, and is copied.
_LIBRARIES = frozenset(sys.stdlib_module_names).union(
    ("torchflimo", "numpy", "scipy", "torch", "pyro", "pandas", "numba", "jax", "jaxlib"),
    ("networkx", "sklearn", "statsmodels", "sympy", "xarray", "matplotlib", "tqdm", "joblib"),
    ("keras", "tensorflow", "dask", "distributed", "IPython", "pytest", "_pytest"),
)
_LONGEST_QUOTE = 100  # characters of the user's line


class RefusalError(ValueError):
    """The function's data depend on more than its parameters, its context and our uniforms."""


class InvalidDrawError(ValueError):
    """A law was given parameters for which NumPy or PyTorch would raise."""


class ObstacleError(TypeError):
    """The function does something that only real numbers allow."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.cause, self.remedy = cause, remedy


@functools.cache
def is_library(module: object) -> bool:
    """From a module's name."""
    return str(module).partition(".")[0] in _LIBRARIES


def fails_one_simulation(error: Exception) -> bool:
    """Whether tensors would have given NaN or infinity where real numbers raised this."""
    if isinstance(error, InvalidDrawError | ArithmeticError | np.linalg.LinAlgError):
        return True
    # The words of the math module, before and since Python 3.14.
    return type(error) is ValueError and str(error).startswith(
        ("math domain error", "expected a positive input", "expected a nonnegative input")
    )


def users_line(error: BaseException | None = None) -> str:
    """The innermost line of the user's that raised this error, or else that is running now."""
    return quoted(*_place(error))


def quoted(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()[:_LONGEST_QUOTE]
    return f" ({file}, line {line}{f': `{text}`' if text else ''})" if line else ""


def is_in_a_while(error: BaseException) -> bool:
    """Whether that line is a `while`, or lies in one."""
    file, line = _place(error)
    depth = sys.maxsize
    for text in reversed(linecache.getlines(file)[:line]):
        code = text.lstrip()
        if code and not code.startswith("#") and len(text) - len(code) < depth:
            if code.startswith(("while ", "def ")):
                return code.startswith("while ")
            depth = len(text) - len(code)
    return False


def _place(error: BaseException | None) -> tuple[str, int]:
    if error is None:
        frames = list(traceback.walk_stack(sys._getframe()))
    else:
        frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    for frame, line in frames:
        if not is_library(frame.f_globals.get("__name__")):
            return frame.f_code.co_filename, line
    return "", 0
