"""A compiler pass that moves concatenations out of the way of fusion.

A concatenation is written to memory, which ends a fused loop and hides what its parts are. Two of
them stand in every fit: theta, stacked from columns that finite differences mostly leave alone,
and the summaries, stacked and then averaged. Rewriting op(cat(parts)) as cat(op(parts)) lets each
statistic be averaged inside the loop that computes it, and shows that the work on unchanged
parameters is the same in every evaluation, so that it is done once.
"""

import operator
from typing import Any

import torch
from torch import fx
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

aten = torch.ops.aten
_MOST_PARTS = 16
_REDUCTIONS = (aten.mean.dim, aten.sum.dim_IntList)
_RESHAPES = (aten.view.default, aten.reshape.default, aten._unsafe_view.default)


class SinkConcatenations(CustomGraphPass):
    def __call__(self, graph: fx.Graph) -> None:
        for node in list(graph.nodes):
            source = node.args[0] if node.op == "call_function" and node.args else None
            if not node._erased and _is_short_concatenation(source):
                with graph.inserting_before(node):
                    _sink(graph, node, source)
        _merge_repeats(graph)
        graph.eliminate_dead_code()

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


def _is_short_concatenation(node: Any) -> bool:
    """Of a few parts, alike in type and each of length 1."""
    if not isinstance(node, fx.Node) or node.target is not aten.cat.default:
        return False
    parts, axis = _parts(node)
    whole = node.meta["val"]
    return len(parts) <= _MOST_PARTS and all(
        value.dtype == whole.dtype and value.ndim == whole.ndim and str(value.shape[axis]) == "1"
        for value in (part.meta["val"] for part in parts)
    )


def _parts(concatenation: Any) -> tuple[list[fx.Node], int]:
    axis = concatenation.args[1] if len(concatenation.args) > 1 else 0
    return list(concatenation.args[0]), axis % concatenation.meta["val"].ndim


def _sink(graph: fx.Graph, node: Any, source: Any) -> None:
    """Rewrite one use of a concatenation, if it is of a kind that can go part by part."""
    (parts, axis), ndim = _parts(source), source.meta["val"].ndim
    target, rest = node.target, node.args[1:]

    def call(function: Any, *arguments: Any) -> fx.Node:
        new = graph.call_function(function, arguments)
        with source.meta["val"].fake_mode:
            new.meta["val"] = function(*fx.map_arg(arguments, lambda each: each.meta["val"]))
        return new

    def on_each_part(new_axis: int) -> fx.Node:
        return call(aten.cat.default, [call(target, part, *rest) for part in parts], new_axis)

    if node.kwargs:
        return
    if target is aten.unbind.int and (rest[0] if rest else 0) % ndim == axis:
        for user in [user for user in node.users if user.target is operator.getitem]:
            user.replace_all_uses_with(call(aten.select.int, parts[user.args[1]], axis, 0))
        return
    if target is aten.select.int and rest[0] % ndim == axis and isinstance(rest[1], int):
        new = call(aten.select.int, parts[rest[1]], axis, 0)
    elif target is aten.slice.Tensor and rest and rest[0] % ndim == axis:
        ends = rest[1:]
        if any(isinstance(end, fx.Node) for end in ends) or len(ends) < 2:
            return
        chosen = parts[slice(*ends)]
        if not chosen:
            return
        new = chosen[0] if len(chosen) == 1 else call(aten.cat.default, chosen, axis)
    elif target is aten.unsqueeze.default:
        new = on_each_part(axis + (rest[0] % (ndim + 1) <= axis))
    elif target in _RESHAPES and str(node.meta["val"].shape) == str(source.meta["val"].shape):
        new = source
    elif target in _REDUCTIONS and len(rest) == 1 and rest[0]:
        reduced = [each % ndim for each in rest[0]]
        if axis in reduced:
            return
        new = on_each_part(axis - sum(each < axis for each in reduced))
    else:
        return
    node.replace_all_uses_with(new)


def _merge_repeats(graph: fx.Graph) -> None:
    """Let equal pure operations on the same inputs share one result."""
    seen: dict[tuple, fx.Node] = {}
    operations = [node for node in graph.nodes if isinstance(node.target, torch._ops.OpOverload)]
    if any(node.is_impure() for node in operations):
        return
    for node in operations:
        key = (node.target, repr(node.args), repr(node.kwargs))
        if "empty" not in str(node.target) and seen.setdefault(key, node) is not node:
            node.replace_all_uses_with(seen[key])
