"""Summary statistics, for a simulator's `summary` method or the `summary=` argument."""

from ._features import cross_sums as cross_sums  # for automatic summaries; not public
from ._features import extremes as extremes
from ._features import hinges as hinges
from ._features import lagged as lagged
from ._features import pairs as pairs
from ._features import ramp_means as ramp_means
from ._features import ramps as ramps
from ._features import signed_power as signed_power
from ._features import smoothed as smoothed
from ._features import squash as squash
from ._features import tails as tails
from ._networks import SampleNetwork, SeriesNetwork
from ._scaling import Profile as Profile  # for training; not public
from ._scaling import Squash as Squash
from ._statistics import median, moments, order_statistics, quantiles
from ._statistics import sorted_values as sorted_values

__all__ = ["SampleNetwork", "SeriesNetwork", "median", "moments", "order_statistics", "quantiles"]
