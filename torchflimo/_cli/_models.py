"""Models by name, built from the options and the size of the data."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import simulators
from ._options import ModelOptions, read_bounds, read_literal, refuse, split_assignments
from ._user_model import load_user_model

GK, WRIGHT_FISHER, RICKER, OWN = "gk", "wright-fisher", "ricker", "own"
_CLASSES = {GK: "GAndK", WRIGHT_FISHER: "WrightFisher", RICKER: "Ricker"}
_LENGTHS = ("n_obs", "n_steps")


@dataclass(frozen=True)
class ModelChoice:
    """`source` is a class, whose `arguments` the user set, or a simulator that is ready."""

    kind: str
    source: Any
    arguments: dict[str, Any]
    bounds: dict[str, tuple[float, float]] | None
    file: Path | None = None

    @property
    def name(self) -> str:
        return getattr(self.source, "__name__", type(self.source).__name__)

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The class's named arguments."""
        if not isinstance(self.source, type):
            return {}
        parameters = inspect.signature(self.source).parameters.items()
        return {n: p for n, p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    @property
    def takes_length(self) -> bool:
        return any(name in self.parameters for name in _LENGTHS)

    def build(self, length: int | None = None, **defaults: Any) -> Any:
        """The simulator. `length` goes to an argument called n_obs or n_steps."""
        if not isinstance(self.source, type):
            return self.source
        parameters = self.parameters
        lengths = {name: length for name in _LENGTHS if name in parameters and length is not None}
        arguments = {**lengths, **defaults, **self.arguments}
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in arguments:
                option = "--n-obs N" if name in _LENGTHS else f"--set {name}=VALUE"
                raise ValueError(f"{self.name} needs {name}. Give it with {option}.")
        try:
            return self.source(**arguments)
        except TypeError as error:
            if self.kind == OWN:
                raise
            raise ValueError(f"{self.name} cannot take {self.arguments}: {error}.") from error


def find_model(text: str, options: ModelOptions) -> ModelChoice:
    file = None
    if (kind := text.lower().replace("_", "-")) in _CLASSES:
        source = getattr(simulators, _CLASSES[kind])
    elif ".py" in text.lower():
        path, _, name = (text + ":" * text.lower().endswith(".py")).rpartition(":")
        kind, file = OWN, Path(path).expanduser()
        source = load_user_model(file, name)
    else:
        raise ValueError(
            f"There is no model {text!r}. Choose gk, wright-fisher or ricker, or give your own as "
            "my_model.py:ClassName."
        )
    arguments = {n: read_literal(v) for n, v in split_assignments(options.set, "--set").items()}
    model = ModelChoice(kind, source, arguments, read_bounds(options.bounds), file)
    if "ne" not in model.parameters:
        refuse(f"does not apply to {model.name}", ne=options.ne)
    elif options.ne is not None:
        arguments["ne"] = options.ne
    if unknown := [name for name in arguments if name not in model.parameters]:
        raise ValueError(
            f"--set names {unknown[0]}, but {model.name} takes "
            f"{', '.join(model.parameters) or 'no arguments'}. To fix a parameter, use "
            "--bounds NAME=VALUE."
        )
    return model
