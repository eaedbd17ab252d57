"""Options, inputs, and every automatic choice."""

from ._auditing import MismatchError
from ._drawing import (
    FAR_FROM_NORMAL,
    SyntheticPlan,
    can_use_all_summaries,
    degenerate,
    is_chaotic,
    needs_synthetic_likelihood,
    plan_synthetic,
    too_few,
)
from ._engine import Engine, Job, Observations, build_model, build_objective
from ._exchangeability import ignores_order, rearranged, shuffles
from ._inputs import Inputs, check_inside, read_context, read_inputs, read_theta, read_uniforms
from ._labels import aligned
from ._named_summaries import match_summaries
from ._observed import Observed
from ._plan import Plan, choose_stopping, plan_for_draws
from ._probing import N_DATASETS_PROBED, check_model, probe_points, warn_of_constants
from ._ragged import lengthened
from ._screening import datasets_at_once, screen
from ._settings import MODEL_DEFAULTS, Settings, is_bundled, resolve_settings

__all__ = [
    "FAR_FROM_NORMAL",
    "MODEL_DEFAULTS",
    "N_DATASETS_PROBED",
    "Engine",
    "Inputs",
    "Job",
    "MismatchError",
    "Observations",
    "Observed",
    "Plan",
    "Settings",
    "SyntheticPlan",
    "aligned",
    "build_model",
    "build_objective",
    "can_use_all_summaries",
    "check_inside",
    "check_model",
    "choose_stopping",
    "datasets_at_once",
    "degenerate",
    "ignores_order",
    "is_bundled",
    "is_chaotic",
    "lengthened",
    "match_summaries",
    "needs_synthetic_likelihood",
    "plan_for_draws",
    "plan_synthetic",
    "probe_points",
    "read_context",
    "read_inputs",
    "read_theta",
    "read_uniforms",
    "rearranged",
    "resolve_settings",
    "screen",
    "shuffles",
    "too_few",
    "warn_of_constants",
]
