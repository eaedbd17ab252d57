"""Confidence distributions and posteriors, from fits to single simulations."""

from ._sampler import Sampler, drawing_engine

__all__ = ["Sampler", "drawing_engine"]
