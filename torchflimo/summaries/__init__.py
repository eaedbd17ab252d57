"""Summary statistics, for a simulator's `summary` method or the `summary=` argument."""

from ._statistics import median, moments, order_statistics, quantiles

__all__ = ["median", "moments", "order_statistics", "quantiles"]
