"""An ordinary function of one simulation as a `Simulator`.

The function run on real numbers is the truth (`_real`). If it gives the same data on tensors
(`_batched`), it runs that way, and so compiles. Either way it is a private copy that runs, with
stand-ins for its sources of randomness.
"""

from ._function import Function
from ._simulators import FunctionSimulator

__all__ = ["Function", "FunctionSimulator"]
