"""The public functions: arguments in, result out."""

from ._check_simulator import check_simulator
from ._infer import batch_infer, infer
from ._jobs import plan_job, run_fit
from ._load import load
from ._model import model
from ._population import infer_population, run_population
from ._sample import batch_sample, sample
from ._simulate import simulate

__all__ = [
    "batch_infer",
    "batch_sample",
    "check_simulator",
    "infer",
    "infer_population",
    "load",
    "model",
    "plan_job",
    "run_fit",
    "run_population",
    "sample",
    "simulate",
]
