"""`Fit` and `Draws`: their tables, their remarks, and what they were made from."""

from ._draws import Draws, shape_remarks
from ._fit import Fit
from ._members import Members
from ._population import Population
from ._population_report import report_population
from ._result import Result, check_level, free_columns, free_names, summary_names
from ._source import (
    chunks,
    job_of,
    plausible_theta,
    replicate,
    require,
    require_data,
    require_fit,
    rerun,
)
from ._tables import counted, failures, status_names

__all__ = [
    "Draws",
    "Fit",
    "Members",
    "Population",
    "Result",
    "check_level",
    "chunks",
    "counted",
    "failures",
    "free_columns",
    "free_names",
    "job_of",
    "plausible_theta",
    "replicate",
    "report_population",
    "require",
    "require_data",
    "require_fit",
    "rerun",
    "shape_remarks",
    "status_names",
    "summary_names",
]
