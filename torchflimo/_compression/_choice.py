"""Turning `summary="auto"` and `units=True` into a summary and a context, like any others."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._devices import own_torch_state
from .._hooks import AUTO
from .._planning import Inputs, Settings
from ._automatic import choose_for_all, choose_for_each
from ._units import prepare_units


def is_automatic(simulator: Any, settings: Settings) -> bool:
    """Whether the summaries, or the features of a unit, are ours to choose."""
    summary = getattr(simulator, "summary", None) if settings.summary is None else settings.summary
    return (isinstance(summary, str) and summary == AUTO) or (summary is None and settings.units)


@own_torch_state()
def choose_summaries(
    simulator: Any, settings: Settings, inputs: Inputs, for_draws: bool, around: Tensor | None
) -> tuple[Settings, Inputs]:
    """They are returned as they came, unless the call or the simulator asks for a choice.

    With parameters (N, p) in `around`, all data sets get the same summaries, made there.
    """
    automatic = is_automatic(simulator, settings)
    if settings.units:
        settings = replace(settings, summary=AUTO) if automatic else settings
        return prepare_units(simulator, settings, inputs, around)
    if not automatic or (settings.observed and settings.summary is None):
        return settings, inputs
    if settings.observed:
        raise ValueError(
            "summary='auto' needs the data themselves, and Observed holds only summaries. Pass the "
            "function that computes those as summary=."
        )
    settings = replace(settings, summary=AUTO)
    if around is not None:
        return choose_for_all(simulator, settings, inputs, around)
    return choose_for_each(simulator, settings, inputs, for_draws)
