"""Chunks, workers and checkpoints. It knows no statistics."""

from ._backlog import ChunkedJob, Results
from ._checkpoint import recorded_seed
from ._chunks import refuse_if_too_large, run_chunks

__all__ = ["ChunkedJob", "Results", "recorded_seed", "refuse_if_too_large", "run_chunks"]
