"""Options, inputs, and every automatic choice."""

from ._engine import Engine, Job, Observations, build_model, build_objective
from ._exchangeability import ignores_order, rearranged, shuffles
from ._inputs import Inputs, check_inside, read_context, read_inputs, read_theta, read_uniforms
from ._named_summaries import match_summaries
from ._observed import Observed
from ._plan import Plan, choose_stopping, plan_for_draws
from ._prior import Prior
from ._prior_draws import draw_prior, typical_of_prior
from ._probing import N_DATASETS_PROBED, check_model, probe_points, warn_of_constants
from ._screening import datasets_at_once, screen
from ._settings import MODEL_DEFAULTS, Settings, is_bundled, resolve_settings

__all__ = [
    "MODEL_DEFAULTS",
    "N_DATASETS_PROBED",
    "Engine",
    "Inputs",
    "Job",
    "Observations",
    "Observed",
    "Plan",
    "Prior",
    "Settings",
    "build_model",
    "build_objective",
    "check_inside",
    "check_model",
    "choose_stopping",
    "draw_prior",
    "datasets_at_once",
    "ignores_order",
    "is_bundled",
    "match_summaries",
    "plan_for_draws",
    "probe_points",
    "read_context",
    "read_inputs",
    "read_theta",
    "read_uniforms",
    "rearranged",
    "resolve_settings",
    "screen",
    "shuffles",
    "typical_of_prior",
    "warn_of_constants",
]
