"""Batched likelihood-free inference with the Fixed Landscape Inference MethOd (flimo)."""

import importlib
import pkgutil
from types import ModuleType

# Inside a checkout this package hides the installed one, which alone holds `simulators`.
__path__ = pkgutil.extend_path(__path__, __name__)

from . import quantiles, summaries
from ._draws import draw_uniforms
from ._inference import (
    Draws,
    Fit,
    batch_infer,
    batch_sample,
    check_simulator,
    infer,
    learn_summary,
    load,
    sample,
    simulate,
)
from ._simulator import Simulator
from ._solvers import Status
from ._steps import run_steps

__all__ = [
    "Draws",
    "Fit",
    "Simulator",
    "Status",
    "batch_infer",
    "batch_sample",
    "check_simulator",
    "draw_uniforms",
    "infer",
    "learn_summary",
    "load",
    "quantiles",
    "run_steps",
    "sample",
    "simulate",
    "summaries",
]


def __getattr__(name: str) -> ModuleType:
    """These modules load on first use, as some bring in pandas or matplotlib."""
    if name in ("diagnostics", "io", "plot", "simulators"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
