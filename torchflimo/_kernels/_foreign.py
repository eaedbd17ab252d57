"""Operations that only PyTorch can make, between kernels for what comes before and after them."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ._arrays import Foreign
from ._backend import Reduction, Source
from ._passes import input_node
from ._program import Program, UntraceableError, pruned

_MOST_CALLS = 8  # each one's kernel starts from the uniforms again, so their cost is quadratic


class ForeignCall(NamedTuple):
    """A call of an operator in the trace of one simulation."""

    function: Callable[..., list[Tensor]]  # of the arguments that vary
    examples: list[Tensor]  # those arguments
    obstacle: str
    callable: bool  # for many simulations at once

    @classmethod
    def of(
        cls,
        func: Any,
        obstacle: str,
        args: tuple,
        kwargs: dict,
        varies: Callable,
        results: Sequence[Tensor],
    ) -> Self:
        leaves, structure = tree_flatten((args, kwargs))
        places = [index for index, leaf in enumerate(leaves) if varies(leaf)]

        def function(*tensors: Tensor) -> list[Tensor]:
            given = [
                each.to(tensors[0].device) if isinstance(each, Tensor) else each for each in leaves
            ]
            for place, tensor in zip(places, tensors, strict=True):
                given[place] = tensor
            own_args, own_kwargs = tree_unflatten(given, structure)
            return tree_leaves(func(*own_args, **own_kwargs))

        examples = [leaves[place] for place in places]
        real = not any(each.is_complex() for each in (*examples, *results))
        return cls(function, examples, obstacle, real and not func._schema.is_mutable)

    def on_many(self, arguments: Tensor) -> list[Tensor]:
        """Its flattened arguments (N, k) -> each result (N, ...)."""
        parts = arguments.split([each.numel() for each in self.examples], 1)
        tensors = [
            part.reshape(-1, *like.shape).to(like.dtype)
            for part, like in zip(parts, self.examples, strict=True)
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(self.function)(*tensors)


class Stage(NamedTuple):
    """A program's outputs are a call's arguments. These of its results follow the uniforms."""

    program: Program
    call: int
    results: list[int]


def cut_at_calls(program: Program, calls: Sequence[ForeignCall]) -> tuple[list[Stage], Program]:
    """The stages before the last, and the program that ends it."""
    needed: dict[int, list[int]] = {}
    for position, node in enumerate(program.nodes):
        if isinstance(node[0], Foreign):
            needed.setdefault(node[0].call, []).append(position)
    for number in needed:
        if not calls[number].callable or len(needed) > _MOST_CALLS:
            raise UntraceableError(calls[number].obstacle)
    nodes, n_inputs, stages = list(program.nodes), program.n_inputs, []
    for number, positions in sorted(needed.items()):
        arguments = pruned(Program(nodes, nodes[positions[0]][1:], n_inputs))
        stages.append(Stage(arguments, number, [nodes[each][0].result for each in positions]))
        for position in positions:
            size = nodes[position][0].size
            nodes[position], n_inputs = input_node(n_inputs, size), n_inputs + size
    return stages, pruned(Program(nodes, program.outputs, n_inputs))


class InterruptedKernel:
    """It stands in for a `Kernel`, whose noise is the uniforms themselves."""

    has_derivatives = False

    def __init__(
        self,
        stages: Sequence[Stage],
        kernels: Sequence[Any],
        calls: Sequence[ForeignCall],
        n_draw: int,
    ) -> None:
        self._stages, self._kernels = [(calls[each.call], each.results) for each in stages], kernels
        for call, _ in self._stages:
            try:
                call.on_many(
                    torch.cat(
                        [each.reshape(1, -1).to(kernels[0].dtype) for each in call.examples], 1
                    )
                )
            except RuntimeError as error:
                raise UntraceableError(call.obstacle) from error
        last, self.obstacle = kernels[-1], self._stages[0][0].obstacle
        self.backend, self.dtype, self.n_outputs = last.backend, last.dtype, last.n_outputs
        self.cost = sum(each.cost for each in kernels)
        self.n_noise = n_draw

    def to(self, device: torch.device) -> Self:
        twin = copy.copy(self)
        twin._kernels = [each.to(device) for each in self._kernels]
        twin.backend = twin._kernels[-1].backend
        return twin

    def prepare(self, uniforms: Source, n_rows: int, n_sim: int) -> Tensor:
        return uniforms.values

    def run(
        self,
        inputs: Sequence[Source],
        noise: Source,
        n_rows: int,
        reduction: Reduction,
        derivatives: tuple[()] = (),
    ) -> Tensor:
        sources, n_sim = [noise], noise.values.shape[1]

        def through(kernel: Any, reduction: Reduction) -> Tensor:
            prepared = Source(kernel.prepare_from(sources, n_rows, n_sim))
            return kernel.run(inputs, prepared, n_rows, reduction)

        for kernel, (call, wanted) in zip(self._kernels, self._stages, strict=False):
            results = call.on_many(through(kernel, Reduction.NONE).flatten(0, 1))
            for each in wanted:
                sources.append(
                    Source(results[each].to(self.dtype).reshape(n_rows, n_sim, -1).contiguous())
                )
        return through(self._kernels[-1], reduction)
