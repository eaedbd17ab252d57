"""Loading my_model.py:NAME."""

import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

MODULE_PREFIX = "_torchflimo_user_"
_NO_MODEL = "Define a subclass of torchflimo.Simulator, or a function under @torchflimo.model."


def load_user_model(path: Path, name: str) -> Any:
    """Run the file as a module, and return its class or simulator of that name."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give a model as my_model.py:ClassName.")
    try:
        code = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from None
    module = ModuleType(MODULE_PREFIX + path.stem.replace(".", "_"))
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    # Last, so that the model finds its neighbours and they hide no installed package.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    exec(code, vars(module))
    with suppress(ImportError):
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)  # Workers cannot import it.
    if not callable(getattr(module, name, None)) or not name:
        from .._simulator import Simulator

        own = [
            each
            for each, value in vars(module).items()
            if (isinstance(value, type) and value.__module__ == module.__name__)
            or isinstance(value, Simulator)
        ]
        raise ValueError(
            (f"{path} defines no class {name!r}. " if name else f"Name a class of {path}. ")
            + (f"Try {path}:{own[-1]}." if own else _NO_MODEL)
        )
    return getattr(module, name)
