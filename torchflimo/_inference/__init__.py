"""Fitting: plans, weights, starts, uncertainty, chunks and results."""

from ._draws import Draws
from ._fit import Fit
from ._infer import batch_infer, infer
from ._learn import learn_summary
from ._load import load
from ._sample import batch_sample, sample
from ._simulate import check_simulator, simulate

__all__ = [
    "Draws",
    "Fit",
    "batch_infer",
    "batch_sample",
    "check_simulator",
    "infer",
    "learn_summary",
    "load",
    "sample",
    "simulate",
]
