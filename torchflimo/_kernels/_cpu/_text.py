"""Writing LLVM's assembly language."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._words import WIDTH

# Numbers in a vector. Four AVX2 registers of doubles hide the latency of a chain of operations.
LANES = WIDTH
# An aligned stack keeps spilled vectors within lines of the cache. Tuning for the very processor
# can double the time to compile, for code that is no quicker.
ATTRIBUTES = (
    'attributes #0 = { nounwind alignstack=64 "min-legal-vector-width"="512" "tune-cpu"="generic" }'
)


class Code:
    """The body of one function. Calling it adds an instruction, and gives the result's name."""

    def __init__(self) -> None:
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._count = 0

    def __call__(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def fresh(self) -> str:
        self._count += 1
        return f"n{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def variable(self, kind: str, value: str | None = None) -> str:
        name = f"%{self.fresh()}"
        self._variables.append(f"{name} = alloca {kind}, align 64")
        if value is not None:
            self.store(kind, value, name)
        return name

    def at(self, kind: str, pointer: str, index: str | int) -> str:
        return self(f"getelementptr {kind}, ptr {pointer}, i64 {index}")

    def load(self, kind: str, pointer: str, index: str | int | None = None) -> str:
        pointer = pointer if index is None else self.at(kind, pointer, index)
        return self(f"load {kind}, ptr {pointer}, align 4")

    def store(self, kind: str, value: str, pointer: str, index: str | int | None = None) -> None:
        pointer = pointer if index is None else self.at(kind, pointer, index)
        self.do(f"store {kind} {value}, ptr {pointer}, align 4")

    def integer(self, operation: str, a: str | int, b: str | int) -> str:
        return self(f"{operation} i64 {a}, {b}")

    def choose(self, condition: str, a: str | int, b: str | int, kind: str = "i64") -> str:
        return self(f"select i1 {condition}, {kind} {a}, {kind} {b}")

    def least(self, a: str, b: str | int) -> str:
        return self.choose(self.integer("icmp slt", a, b), a, b)

    def splat(self, kind: str, value: str, length: int = LANES) -> str:
        vector = f"<{length} x {kind}>"
        first = self(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self(
            f"shufflevector {vector} {first}, {vector} poison, <{length} x i32> zeroinitializer"
        )

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        body, end = self.fresh(), self.fresh()
        self.do(f"br i1 {condition}, label %{body}, label %{end}\n{body}:")
        yield
        self.do(f"br label %{end}\n{end}:")

    @contextmanager
    def forever(self) -> Iterator[str]:
        """Gives the label that `leave` takes."""
        top, end = self.fresh(), self.fresh()
        self.do(f"br label %{top}\n{top}:")
        yield end
        self.do(f"br label %{top}\n{end}:")

    def leave(self, end: str, unless: str) -> None:
        onward = self.fresh()
        self.do(f"br i1 {unless}, label %{onward}, label %{end}\n{onward}:")

    @contextmanager
    def loop(self, start: str | int, stop: str | int, step: int = 1) -> Iterator[str]:
        counter = self.variable("i64", str(start))
        with self.forever() as end:
            index = self.load("i64", counter)
            self.leave(end, unless=self.integer("icmp slt", index, stop))
            yield index
            self.store("i64", self.integer("add", index, step), counter)

    @contextmanager
    def counted(self, count: str) -> Iterator[str]:
        """A loop from 0 that runs at least once."""
        counter = self.variable("i64", "0")
        with self.forever() as end:
            yield (index := self.load("i64", counter))
            self.store("i64", following := self.integer("add", index, 1), counter)
            self.leave(end, unless=self.integer("icmp ne", following, count))

    def define(self, signature: str) -> str:
        return "\n".join([f"define {signature} #0 {{", *self._variables, *self._lines, "}\n"])
