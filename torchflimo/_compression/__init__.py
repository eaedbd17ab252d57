"""Automatic summaries: from a pool of features to a few summaries, around a first estimate."""

from ._automatic import pool_pvalue, summaries_folder, with_doubts
from ._choice import choose_summaries, is_automatic

__all__ = ["choose_summaries", "is_automatic", "pool_pvalue", "summaries_folder", "with_doubts"]
