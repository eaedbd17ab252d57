"""Studies of many data sets, with shared parameters and partial pooling.

Only here does one data set affect another's result.
"""

from ._arguments import Structure, read_structure
from ._confidence import Confidence
from ._design import Design
from ._findings import Findings, fit_population
from ._scales import SCALES, Scales
from ._study import Usable, usable_datasets

__all__ = [
    "SCALES",
    "Confidence",
    "Design",
    "Findings",
    "Scales",
    "Structure",
    "Usable",
    "fit_population",
    "read_structure",
    "usable_datasets",
]
