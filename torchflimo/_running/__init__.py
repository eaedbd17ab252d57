"""Chunks, workers and checkpoints. It knows no statistics."""

from ._backlog import ChunkedJob, Results
from ._chunks import refuse_if_too_large, run_chunks
from ._manifest import earlier_choices, recorded_facts, recorded_seed

__all__ = [
    "ChunkedJob",
    "Results",
    "earlier_choices",
    "recorded_facts",
    "recorded_seed",
    "refuse_if_too_large",
    "run_chunks",
]
