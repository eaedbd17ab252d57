"""Adaptive importance sampling of a batched log density. It knows no simulators."""

from ._adaptation import Sample, Schedule, adapt, clipped, effective_size
from ._mixture import (
    Mixture,
    choose_logarithms,
    fit_mixture,
    fit_normals,
    log_normals,
    matrix_root,
    systematic,
    weighted_moments,
)

__all__ = [
    "Mixture",
    "Sample",
    "Schedule",
    "adapt",
    "choose_logarithms",
    "clipped",
    "effective_size",
    "fit_mixture",
    "fit_normals",
    "log_normals",
    "matrix_root",
    "systematic",
    "weighted_moments",
]
