"""Priors in every form, and draws from them."""

from ._prior import Prior
from ._prior_draws import draw_prior, typical_of_prior

__all__ = ["Prior", "draw_prior", "typical_of_prior"]
