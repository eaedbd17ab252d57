"""Summary statistics, for a simulator's `summary` method or the `summary=` argument."""

from ._networks import SampleNetwork, SeriesNetwork
from ._statistics import median, moments, order_statistics, quantiles

__all__ = ["SampleNetwork", "SeriesNetwork", "median", "moments", "order_statistics", "quantiles"]
