"""From a simulator and data to batched losses."""

from ._bounds import resolve_bounds, vector_columns
from ._checks import DryRun, check_process
from ._conditioning import MOST_ATTEMPTS, redraw_until_given
from ._datasets import DataSampler, eager_data, fastest_data, simulate_datasets
from ._distances import SQUARED_DISTANCES, Distance, find_distance
from ._kernel_check import earlier_dry_run, find_kernel, keep_dry_run, move_kernel
from ._kernel_simulations import DataKernel
from ._landscape import Landscape, Objective
from ._matrices import check_symmetric_positive, labelled_matrix
from ._model import Context, Model
from ._noise import Prepared, share, take_noise
from ._pilot import Pilot, concatenate
from ._simulations import Moments, Simulations, centre
from ._smoothness import N_PROBES, Smoothness, probe_smoothness, typical_points
from ._space import Space
from ._weights import Scatter, Weights, inverse_covariance

__all__ = [
    "MOST_ATTEMPTS",
    "N_PROBES",
    "SQUARED_DISTANCES",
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
    "Prepared",
    "Scatter",
    "Simulations",
    "Smoothness",
    "Space",
    "Weights",
    "centre",
    "check_process",
    "check_symmetric_positive",
    "concatenate",
    "eager_data",
    "earlier_dry_run",
    "fastest_data",
    "find_distance",
    "find_kernel",
    "inverse_covariance",
    "keep_dry_run",
    "labelled_matrix",
    "move_kernel",
    "probe_smoothness",
    "redraw_until_given",
    "resolve_bounds",
    "share",
    "simulate_datasets",
    "take_noise",
    "typical_points",
    "vector_columns",
]
