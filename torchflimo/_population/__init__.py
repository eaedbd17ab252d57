"""Studies of many data sets, with shared parameters and partial pooling.

Only here does one data set affect another's result.
"""

from ._arguments import read_structure
from ._confidence import Confidence
from ._design import Design
from ._findings import Findings, fit_population
from ._locating import cloud_around
from ._scales import Scales
from ._study import Usable, usable_datasets
from ._summaries import with_values

__all__ = [
    "Confidence",
    "Design",
    "Findings",
    "Scales",
    "Usable",
    "cloud_around",
    "fit_population",
    "read_structure",
    "usable_datasets",
    "with_values",
]
