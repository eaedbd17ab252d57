"""One chunk of data sets through the stages of a fit, in order."""

from ._chunk import blank_fit, chunk_fitter

__all__ = ["blank_fit", "chunk_fitter"]
