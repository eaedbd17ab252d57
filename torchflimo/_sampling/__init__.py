"""Confidence distributions and posteriors, from fits to single simulations."""

from ._sampler import Sampler, blank_draws, drawing_engine

__all__ = ["Sampler", "blank_draws", "drawing_engine"]
