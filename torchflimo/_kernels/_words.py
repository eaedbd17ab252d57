"""A tape as back ends take it: buffers become numbered slots, and calls become an array of words.

A call is its form's number, the lengths of its axes, and then for each entry an offset, the strides
that the form leaves open and, if it is indexed, the last index. The tables follow the calls.
"""

import bisect
from typing import NamedTuple

import numpy as np

from ._blocks import Block
from ._tape import Call, Repeat, Tape, calls_of

# In place of a form's number. REPEAT is followed by its count and by how far it jumps back.
END, REPEAT, FIRST_FORM = 0, 1, 2
WIDTH = 16  # of a vector whose lanes are elements of an array
Stride = int | None  # 0, 1, or None if the words give it
_STRIDES = {0: 0, 1: 1}


class Form(NamedTuple):
    """What a back end makes one function of. It knows no lengths."""

    block: Block
    n_axes: int
    independent: bool  # the elements of its last axis could run side by side
    tables: frozenset[int]  # the entries that lie among the words, and not in slots
    strides: tuple[tuple[Stride, ...], ...]  # of each entry: for time, then each axis. Or empty.


class Words(NamedTuple):
    """The inputs are put in the first slots, which keep them, and the outputs read afterwards."""

    forms: list[Form]
    words: np.ndarray  # int64. A constant has the bits of a number of the kernel's precision.
    form_places: list[int]  # of the words that number a form
    outputs: np.ndarray  # slots
    n_inputs: int
    n_slots: int
    cost: int  # about how many additions it takes as long as


def lay_out(tape: Tape, double: bool, lanes: int) -> Words:
    """For a trimmed tape. Offsets and strides count numbers, of which a slot has `lanes`."""
    slots, n_slots = _allocate(tape)
    forms: dict[Form, int] = {}
    words: list[int] = []
    form_places, constants, into_tables = [], [], []
    table_starts: dict[int, int] = {}
    n_entries = 0

    def add(call: Call) -> None:
        nonlocal n_entries
        block, entries, shape = call
        first, tables = len(words), []
        patterns: list[tuple[Stride, ...]] = []
        moves = bool(shape) or any(not isinstance(each, int) and each.step for each in entries)
        words.extend((0, *shape))
        for index, entry in enumerate(entries):
            if isinstance(entry, int):
                constants.append(len(words))
                words.append(entry)
                patterns += [(0,) * (1 + len(shape))] * moves
                continue
            unit = 1 if entry.buffer in tape.tables else lanes
            if entry.buffer in tape.tables:
                if entry.buffer not in table_starts:
                    table_starts[entry.buffer] = n_entries
                    n_entries += tape.sizes[entry.buffer]
                tables.append(index)
                into_tables.append(len(words))
                words.append(table_starts[entry.buffer] + entry.offset - first - 1)
            else:
                words.append(unit * (slots[entry.buffer] + entry.offset))
            if moves:
                strides = (entry.step, *entry.strides)
                patterns.append(tuple(map(_STRIDES.get, strides)))
                words.extend(
                    unit * each for each in (entry.step, *entry.strides) if each not in (0, 1)
                )
            if block.is_indexed(index):
                words.append(tape.sizes[entry.buffer] - 1 - entry.offset)
        form = Form(
            block,
            len(shape),
            lanes == 1 and is_independent(call),
            frozenset(tables),
            tuple(patterns),
        )
        words[first] = FIRST_FORM + forms.setdefault(form, len(forms))
        form_places.append(first)

    for item in tape.items:
        start = len(words)
        for call in calls_of(item):
            add(call)
        words += [REPEAT, item.count, len(words) - start] if isinstance(item, Repeat) else []
    tables = [tape.tables[each].view(np.int64) for each in table_starts]
    laid = np.concatenate([np.array([*words, END], dtype=np.int64), *tables])
    laid[into_tables] += len(words) + 1
    if not double:
        for numbers in (constants, slice(len(words) + 1, None)):
            with np.errstate(over="ignore"):
                laid[numbers] = laid[numbers].view(np.float64).astype(np.float32).view(np.int32)
    outputs = np.concatenate([slots[each] + np.arange(tape.sizes[each]) for each in tape.outputs])
    cost = sum(call.block.cost * count for call, count in tape.weighted_calls())
    return Words(list(forms), laid, form_places, outputs, tape.count(tape.inputs), n_slots, cost)


def is_independent(call: Call) -> bool:
    """Whether a vector of consecutive elements can run at once."""
    if not call.shape or call.shape[-1] < WIDTH or not set(call.read()).isdisjoint(call.written()):
        return False
    return not any(map(call.block.is_indexed, call.block.writes))


def _allocate(tape: Tape) -> tuple[dict[int, int], int]:
    """Each buffer's first slot, and their number. The latest freed goes first, being in cache."""
    used = [
        [each for each in (*call.read(), *call.written()) if each not in tape.tables]
        for item in tape.items
        for call in calls_of(item)
    ]
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    for time, buffers in enumerate(used):
        for buffer in buffers:
            first.setdefault(buffer, time)
            last[buffer] = time
    start = 0
    for item in tape.items:
        stop = start + len(calls_of(item))
        if isinstance(item, Repeat):  # every step needs what came before it, and all histories
            places = [
                each for call in item.calls for each in call.entries if not isinstance(each, int)
            ]
            for place in places:
                if place.buffer in first and (place.step or first[place.buffer] < start):
                    first[place.buffer] = min(first[place.buffer], start)
                    last[place.buffer] = max(last[place.buffer], stop - 1)
        start = stop
    slots, taken = {}, 0
    for buffer in tape.inputs:
        slots[buffer], taken = taken, taken + tape.sizes[buffer]
    born: list[list[int]] = [[] for _ in used]
    spent: list[list[int]] = [[] for _ in used]
    outputs = set(tape.outputs)
    for buffer in (each for each in first if each not in slots):
        born[first[buffer]].append(buffer)
        spent[last[buffer]] += [buffer] * (buffer not in outputs)
    singles: list[int] = []
    arrays: list[tuple[int, int, int]] = []  # each free run's length, age and first slot
    for time, (new, old) in enumerate(zip(born, spent, strict=True)):
        for buffer in new:
            size = tape.sizes[buffer]
            if size == 1 and singles:
                slots[buffer] = singles.pop()
            elif size > 1 and (fit := bisect.bisect_left(arrays, (size,))) < len(arrays):
                length, age, slots[buffer] = arrays.pop(fit)
                if length > size:
                    bisect.insort(arrays, (length - size, age, slots[buffer] + size))
            else:
                slots[buffer], taken = taken, taken + size
        for buffer in old:
            if tape.sizes[buffer] == 1:
                singles.append(slots[buffer])
            else:
                bisect.insort(arrays, (tape.sizes[buffer], -time, slots[buffer]))
    return slots, max(taken, 1)
