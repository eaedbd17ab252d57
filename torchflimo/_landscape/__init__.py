"""From a simulator and data to batched losses."""

from ._checks import Footprint, check_process, explained_failure
from ._landscape import SQUARED_DISTANCES, Landscape, Terms
from ._model import Context, Model, Process
from ._noise import map_noise, share, take_rows
from ._pilot import Pilot, concatenate
from ._space import Space, resolve_bounds
from ._texture import N_PROBES, Texture, probe_texture, typical_points
from ._weights import Scatter, Weights, centre, inverse_covariance

__all__ = [
    "N_PROBES",
    "SQUARED_DISTANCES",
    "Context",
    "Footprint",
    "Landscape",
    "Model",
    "Pilot",
    "Process",
    "Scatter",
    "Space",
    "Terms",
    "Texture",
    "Weights",
    "centre",
    "check_process",
    "concatenate",
    "explained_failure",
    "inverse_covariance",
    "map_noise",
    "probe_texture",
    "resolve_bounds",
    "share",
    "take_rows",
    "typical_points",
]
