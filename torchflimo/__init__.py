"""Batched likelihood-free inference with the Fixed Landscape Inference MethOd (flimo)."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# Inside a checkout this package hides the installed one, which alone holds `simulators`.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from . import diagnostics, io, plot, quantiles, summaries
    from ._api import (
        batch_infer,
        batch_sample,
        check_simulator,
        infer,
        infer_population,
        load,
        model,
        sample,
        simulate,
    )
    from ._planning import Observed
    from ._results import Draws, Fit, Population
    from ._simulator import Simulator
    from ._solvers import Status
    from ._steps import run_steps
    from ._training import learn_summary
    from ._uniforms import draw_uniforms
    from .quantiles import icdf

__all__ = [
    "Draws",
    "Fit",
    "Observed",
    "Population",
    "Simulator",
    "Status",
    "batch_infer",
    "batch_sample",
    "check_simulator",
    "diagnostics",
    "draw_uniforms",
    "icdf",
    "infer",
    "infer_population",
    "io",
    "learn_summary",
    "load",
    "model",
    "plot",
    "quantiles",
    "run_steps",
    "sample",
    "simulate",
    "summaries",
]
_MODULES = ("diagnostics", "io", "plot", "quantiles", "simulators", "summaries")
_HOMES = {
    "Draws": "._results",
    "Fit": "._results",
    "Observed": "._planning",
    "Population": "._results",
    "Simulator": "._simulator",
    "Status": "._solvers",
    "draw_uniforms": "._uniforms",
    "icdf": ".quantiles",
    "learn_summary": "._training",
    "run_steps": "._steps",
}


def __getattr__(name: str) -> Any:
    """Everything loads on first use, so that `torchflimo --help` need not wait for PyTorch."""
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        home = importlib.import_module(_HOMES.get(name, "._api"), __name__)
        return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
