"""The chain rule for one operation, both ways. What is known to be zero is never computed."""

from collections.abc import Sequence

from ._operations import OPERATIONS
from ._program import LEAVES, Builder, Node, Program, Value, pruned

Tangents = dict[int, int]  # from a direction to the position of the tangent; absent where zero


def partial_derivative(program: Program, index: int) -> Program:
    """The derivatives of the outputs in one input, for a program of single numbers."""
    builder = Builder()
    zero, one = builder.constant(0), builder.constant(1)
    values: list[int] = []
    tangents: list[Tangents] = []
    for node in program.nodes:
        if node[0] in LEAVES:
            values.append(builder.copy(node, ()))
            tangents.append({0: one} if node == ("input", index) else {})
        else:
            operands = [values[each] for each in node[1:]]
            values.append(builder.intern((node[0], *operands)))
            moving = [tangents[each] for each in node[1:]]
            tangents.append(push_forward(builder, node[0], values[-1], operands, moving))
    outputs = [tangents[each].get(0, zero) for each in program.outputs]
    return pruned(Program(builder.nodes, outputs, program.n_inputs))


def push_forward(
    builder: Builder, name: str, value: int, operands: list[int], moving: list[Tangents]
) -> Tangents:
    """The tangents of one node, from those of its operands."""
    if not any(moving):
        return {}
    operation, add = OPERATIONS[name], builder.add
    arguments = [Value(builder, operand) for operand in operands]
    if operation.picks_first is not None:
        condition, zero = operation.picks_first(*arguments).position, builder.constant(0)
        first, second = moving[-2:]
        return {
            direction: add(
                "select", condition, first.get(direction, zero), second.get(direction, zero)
            )
            for direction in sorted({*first, *second})
        }
    if operation.partials is None:
        return {}
    total: Tangents = {}
    if name == "scaled":  # the product rule, with each zero still in front
        for which, tangents in enumerate(moving):
            for direction, tangent in tangents.items():
                term = add(name, *((operands[0], tangent) if which else (tangent, operands[1])))
                total[direction] = (
                    add("add", total[direction], term) if direction in total else term
                )
        return total
    partials = operation.partials(Value(builder, value), *arguments)
    # From the last, so that an addend's tangent is there for the products to be fused onto.
    for partial, tangents in zip(partials[::-1], moving[::-1], strict=True):
        if partial is None or not tangents:
            continue
        plain = not isinstance(partial, Value) and partial == 1
        factor = 0 if plain else builder.place(partial)
        for direction, tangent in tangents.items():
            so_far = total.get(direction)
            if plain:
                term = tangent if so_far is None else add("add", so_far, tangent)
            elif operation.singular:
                term = add("scaled", tangent, factor)
                term = term if so_far is None else add("add", so_far, term)
            elif so_far is None:
                term = add("mul", factor, tangent)
            else:
                term = add("fma", factor, tangent, so_far)
            total[direction] = term
    return total


def pull_back(
    builder: Builder, name: str, value: int, operands: list[int], cotangent: int
) -> list[int | None]:
    """Each operand's share of a node's cotangent.

    A zero stays zero whatever the partial, or a branch that was not chosen could spread its NaN.
    """
    operation, add = OPERATIONS[name], builder.add
    arguments = [Value(builder, operand) for operand in operands]
    if operation.picks_first is not None:
        condition, zero = operation.picks_first(*arguments).position, builder.constant(0)
        shares = [
            add("select", condition, *pair) for pair in ((cotangent, zero), (zero, cotangent))
        ]
        return [*[None] * (len(operands) - 2), *shares]
    assert operation.partials is not None
    return [
        None if partial is None else add("scaled", cotangent, builder.place(partial))
        for partial in operation.partials(Value(builder, value), *arguments)
    ]


def carriers(node: Node) -> Sequence[int]:
    """The operands through which a derivative may reach an operation."""
    operation = OPERATIONS[node[0]]
    if operation.picks_first is not None:
        return node[-2:]
    return () if operation.partials is None else node[1 + (node[0] == "valued") :]
