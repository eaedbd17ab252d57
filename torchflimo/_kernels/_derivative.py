"""Forward-mode differentiation. A tangent that is known to be zero is never computed."""

from collections.abc import Sequence

from ._operations import OPERATIONS
from ._program import LEAVES, Builder, Program, Value, pruned

Tangents = dict[int, int]  # from a direction to the position of the tangent; absent where zero


def differentiate(
    builder: Builder, program: Program, inputs: Sequence[tuple[int, Tangents]]
) -> list[tuple[int, Tangents]]:
    """Add the program to the builder, and return its outputs' positions and tangents.

    Each tangent follows right after its value, which keeps a repeated step repeated.
    """
    values: list[int] = []
    tangents: list[Tangents] = []
    for node in program.nodes:
        if node[0] in LEAVES:
            value, tangent = inputs[node[1]] if node[0] == "input" else (builder.copy(node, ()), {})
        else:
            operands = [values[operand] for operand in node[1:]]
            value = builder.intern((node[0], *operands))
            moving = [tangents[operand] for operand in node[1:]]
            tangent = _chain(builder, node[0], value, operands, moving) if any(moving) else {}
        values.append(value)
        tangents.append(tangent)
    return [(values[output], tangents[output]) for output in program.outputs]


def partial_derivative(program: Program, index: int) -> Program:
    """The derivatives of the outputs in one input."""
    builder = Builder()
    zero, one = builder.constant(0), builder.constant(1)
    inputs = [(builder.input(i), {0: one} if i == index else {}) for i in range(program.n_inputs)]
    outputs = [tangent.get(0, zero) for _, tangent in differentiate(builder, program, inputs)]
    return pruned(Program(builder.nodes, outputs, program.n_inputs))


def _chain(
    builder: Builder, name: str, value: int, operands: list[int], moving: list[Tangents]
) -> Tangents:
    """The tangents of one node, from those of its operands."""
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
                zero = builder.constant(0)
                term = add("select", add("eq", tangent, zero), zero, add("mul", factor, tangent))
                term = term if so_far is None else add("add", so_far, term)
            elif so_far is None:
                term = add("mul", factor, tangent)
            else:
                term = add("fma", factor, tangent, so_far)
            total[direction] = term
    return total
