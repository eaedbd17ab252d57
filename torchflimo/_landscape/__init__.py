"""From a simulator and data to batched losses."""

from ._audit import Audit, Points
from ._bounds import resolve_bounds, vector_columns
from ._checks import DryRun, check_process
from ._conditioning import MOST_ATTEMPTS, redraw_until_given, simulate_samples
from ._datasets import DataSampler, eager_data, fastest_data, simulate_datasets
from ._distances import SQUARED_DISTANCES, Distance, find_distance
from ._kernel_choice import find_kernel, kernel_dry_run, move_kernel
from ._kernel_simulations import DataKernel
from ._landscape import Landscape, Objective
from ._matrices import check_symmetric_positive, labelled_matrix
from ._model import Context, Model, Process
from ._noise import Prepared, share, take_noise
from ._pilot import Pilot, concatenate
from ._samples import OVERLAP
from ._simulations import LEAST_FINITE_SHARE, Moments, Simulations, centre
from ._smoothness import N_PROBES, Smoothness, probe_smoothness, typical_points
from ._space import Space
from ._unit_simulations import UnitSimulations
from ._weights import Scatter, Weights, inverse_covariance

__all__ = [
    "LEAST_FINITE_SHARE",
    "MOST_ATTEMPTS",
    "N_PROBES",
    "OVERLAP",
    "SQUARED_DISTANCES",
    "Audit",
    "Context",
    "DataKernel",
    "DataSampler",
    "Distance",
    "DryRun",
    "Landscape",
    "Model",
    "Moments",
    "Objective",
    "Pilot",
    "Points",
    "Prepared",
    "Process",
    "Scatter",
    "Simulations",
    "Smoothness",
    "Space",
    "UnitSimulations",
    "Weights",
    "centre",
    "check_process",
    "check_symmetric_positive",
    "concatenate",
    "eager_data",
    "fastest_data",
    "find_distance",
    "find_kernel",
    "inverse_covariance",
    "kernel_dry_run",
    "labelled_matrix",
    "move_kernel",
    "probe_smoothness",
    "redraw_until_given",
    "resolve_bounds",
    "share",
    "simulate_datasets",
    "simulate_samples",
    "take_noise",
    "typical_points",
    "vector_columns",
]
