"""Running a function on real numbers, one simulation at a time. This is the truth."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from ._errors import RefusalError, fails_one_simulation
from ._function import Function
from ._private_copy import PrivateCopy
from ._stand_ins import RealStandIns
from ._streams import Streams
from ._torch_mode import RealMode
from ._watch import SUPPLY, Shared, alone

# A simulation's streams are keyed by the leading bits of a few uniforms, which are the same in
# either precision and on every device.
N_KEYS, _KEY_BITS = 3, 20
_CONFIRMATIONS = 3  # runs in which a shared generator must move, since other threads use it too
_MEMORY, _BYTES_AN_ENTRY = 2**23, 256  # for recent simulations: those of a few fits

Outcome = np.ndarray | Exception  # the data (*event), or why the simulation failed


class RealRuns:
    """With `tensors`, the parameters and the context arrive as tensors.

    Attributes:
        met: as in `PrivateCopy`.
        used: the most uniforms that a simulation of the last call took in order.
    """

    def __init__(self, function: Function, tensors: bool) -> None:
        self._function, self.tensors, self.used = function, tensors, 0
        self._streams = Streams()
        self._recent: dict[bytes, np.ndarray] = {}
        self._mode = RealMode(self._streams)
        stand_ins = RealStandIns(self._streams)
        copies = PrivateCopy(stand_ins)
        self._copy, self._watch = copies.of(function.function, function.name), copies.watch
        self.met = list(copies.met)
        self._generators = function.generators(stand_ins.rng, stand_ins.legacy)

    @property
    def met_torch(self) -> bool:
        return self._mode.met_torch

    def run(
        self,
        theta: np.ndarray,
        R: np.ndarray,
        context: Mapping[str, np.ndarray],
        in_order: bool,
        tick: Callable[[], Any] | None = None,
    ) -> list[Outcome]:
        """From theta (B, p), R (B, n_sim, n_draw) and context (B, ...) each: B * n_sim outcomes.

        With `tick`, which is called after each, recent ones are not simulated again.
        """
        keys = (R[..., :N_KEYS] * 2**_KEY_BITS).astype("<u4", order="C")
        self.used = 0

        def simulate(row: int, sim: int) -> Outcome:
            self._streams.start(keys[row, sim].tobytes(), R[row, sim] if in_order else None)
            return self.call_users(theta[row], {name: x[row] for name, x in context.items()})

        def recall(row: int, sim: int) -> Outcome:
            name = rows[row] + (R if in_order else keys)[row, sim].tobytes()
            outcome = self._recent.get(name)
            return self._remembered(name, simulate(row, sim), tick) if outcome is None else outcome

        rows = [_digest(theta[i], *(x[i] for x in context.values())) for i in range(len(theta))]
        places = list(np.ndindex(R.shape[:2]))
        states = [(each, each.state()) for each in self._watch.shared]
        try:
            with np.errstate(all="ignore"), self._mode:
                outcomes = [(simulate if tick is None else recall)(*place) for place in places]
        finally:
            self._watch.refuse_changes()  # which may be why it raised
        for shared, state in states:
            moved = shared.state() != state
            if moved and (alone() or any(self._draws(shared, simulate, at) for at in places)):
                raise shared.refusal(state)
        return outcomes

    def _remembered(self, name: bytes, outcome: Outcome, tick: Any) -> Outcome:
        """A search returns to its points, and to the same simulations there."""
        tick()
        if isinstance(outcome, np.ndarray):
            if len(self._recent) * (outcome.nbytes + len(name) + _BYTES_AN_ENTRY) > _MEMORY:
                self._recent.clear()
            self._recent[name] = outcome
        return outcome

    def _draws(self, shared: Shared, simulate: Callable[..., Outcome], place: tuple) -> bool:
        for _ in range(_CONFIRMATIONS):
            state = shared.state()
            with np.errstate(all="ignore"), self._mode:
                simulate(*place)
            if shared.state() == state:
                return False
        return True

    def call_users(self, theta: np.ndarray, context: dict[str, Any]) -> Outcome:
        """One simulation, from theta (p,) and one data set's context. It may overwrite them."""
        own = (lambda x: torch.from_numpy(np.array(x))) if self.tensors else np.array
        args, named = self._function.arguments(own(theta))
        for name, value in context.items():
            named[name] = own(value) if self.tensors or value.ndim else value
        try:
            returned = self._copy(*args, **named, **self._generators)
        except Exception as error:
            if fails_one_simulation(error):
                return error
            error.add_note(f"{self._function.name} was simulating at theta = {theta.tolist()}.")
            raise
        self.used = max(self.used, self._streams.used)
        return self._function.real_data(returned)


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.blake2s(b"".join(each.tobytes() for each in arrays), digest_size=16).digest()


def refuse_unless_repeated(first: Outcome, second: Outcome) -> None:
    """From two runs with the same parameters and uniforms."""
    if isinstance(first, Exception) and isinstance(second, Exception):
        return
    alike = type(first) is type(second) and np.shape(first) == np.shape(second)  # type: ignore[arg-type]
    # Libraries may round differently from call to call, as their threads and alignment vary.
    if not (alike and np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)):  # type: ignore[arg-type]
        raise unrepeatable()


def unrepeatable() -> RefusalError:
    return RefusalError(
        "The function gave different data from the same parameters and uniforms, so it keeps a "
        f"state or has randomness of its own, as compiled code may. {SUPPLY}; compiled code can "
        "be seeded in each call with rng.integers(2**32)."
    )


def stacked(outcomes: list[Outcome], event: tuple[int, ...]) -> np.ndarray:
    """(n, *event), with NaN for the simulations that failed."""
    y = np.full((len(outcomes), *event), np.nan)
    for position, outcome in enumerate(outcomes):
        if isinstance(outcome, np.ndarray):
            if outcome.shape == event:
                y[position] = outcome
            elif outcome.ndim or not np.isnan(outcome):
                raise RefusalError(
                    f"The function returned data of shape {event}, and then of shape "
                    f"{outcome.shape}. Return one shape: record at fixed times, or count in bins."
                )
    return y
