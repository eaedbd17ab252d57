"""Learning a summary from simulations."""

from ._learn import learn_summary

__all__ = ["learn_summary"]
