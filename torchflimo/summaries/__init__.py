"""Summary statistics, for a simulator's `summary` method or the `summary=` argument."""

from ._networks import SampleNetwork, SeriesNetwork
from ._scaling import Profile as Profile  # for training; not public
from ._scaling import Squash as Squash
from ._statistics import median, moments, order_statistics, quantiles

__all__ = ["SampleNetwork", "SeriesNetwork", "median", "moments", "order_statistics", "quantiles"]
