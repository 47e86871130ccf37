"""A graph of real arithmetic, in the operators of ONNX. Sizes count frames as `recording.FRAMES`."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

Shape = tuple[int, ...]
_COMPARISONS = ("Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual", "IsNaN")
_SERIAL = itertools.count()


@dataclass(eq=False, repr=False, slots=True)
class Value:
    """A real tensor, and the operator that gives it. Its methods add to the graph."""

    graph: "Graph"
    operator: str
    inputs: tuple["Value", ...]
    settings: dict[str, Any]
    shape: Shape
    dtype: torch.dtype
    serial: int = field(default_factory=_SERIAL.__next__)

    def then(self, operator: str, shape: Iterable[int], *others: "Value", **settings: Any) -> "Value":
        return self.graph.add(operator, (self, *others), shape, self.dtype, **settings)

    def each(self, operator: str, *others: "Value | float") -> "Value":
        """An elementwise operator. Numbers take this value's type."""
        inputs = (self, *(x if isinstance(x, Value) else self.like(x) for x in others))
        dtype = torch.bool if operator in _COMPARISONS else inputs[-1].dtype
        return self.graph.add(operator, inputs, broadcast(*(x.shape for x in inputs)), dtype)

    def like(self, values: Any) -> "Value":
        return self.graph.constant(torch.as_tensor(values, dtype=self.dtype))

    def __add__(self, other: "Value | float") -> "Value":
        if isinstance(other, Value) and other.operator == "Neg":
            return self.each("Sub", other.inputs[0])
        return self.each("Add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        if isinstance(other, Value) and other.operator == "Neg":
            return self.each("Add", other.inputs[0])
        return self.each("Sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self if other == 1 else self.each("Mul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.each("Div", other)

    def __neg__(self) -> "Value":
        return self.inputs[0] if self.operator == "Neg" else self.each("Neg")

    def __matmul__(self, other: "Value") -> "Value":
        batch = broadcast(self.shape[:-2], other.shape[:-2])
        return self.then("MatMul", (*batch, self.shape[-2], other.shape[-1]), other)

    def where(self, yes: "Value", no: "Value") -> "Value":
        if yes.dtype == torch.bool:
            return self.each("And", yes).each("Or", self.each("Not").each("And", no))
        return self.each("Where", yes, no)

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        if self.operator == "Constant":
            return self.graph.constant(self.settings["value"].to(dtype))
        return self.graph.add("Cast", (self,), self.shape, dtype)

    def reshape(self, shape: Iterable[int]) -> "Value":
        source, shape = self.inputs[0] if self.operator == "Reshape" else self, tuple(shape)
        return source if source.shape == shape else source.then("Reshape", shape)

    def expand(self, shape: Iterable[int]) -> "Value":
        shape = tuple(shape)
        return (
            self.reshape(shape) if math.prod(shape) == math.prod(self.shape) else self.then("Expand", shape)
        )

    def permute(self, order: Sequence[int]) -> "Value":
        order = [axis % len(self.shape) for axis in order]
        if self.operator == "Transpose":
            return self.inputs[0].permute([self.settings["perm"][axis] for axis in order])
        shape, moved = [self.shape[axis] for axis in order], [axis for axis in order if self.shape[axis] != 1]
        return (
            self.reshape(shape)
            if moved == sorted(moved)
            else self.then("Transpose", shape, perm=tuple(order))
        )

    def move(self, axis: int, place: int) -> "Value":
        order = list(range(len(self.shape)))
        order.insert(place % len(self.shape), order.pop(axis))
        return self.permute(order)

    def resized(self, axis: int, *sizes: int) -> Shape:
        """This shape, with `sizes` in place of one axis."""
        axis %= len(self.shape)
        return (*self.shape[:axis], *sizes, *self.shape[axis + 1 :])

    def slice(self, axis: int, start: int | None, end: int | None, step: int = 1) -> "Value":
        kept = range(self.shape[axis])[start:end:step]
        if len(kept) == self.shape[axis]:
            return self
        bounds = (kept.start, kept.stop, axis % len(self.shape), step)
        return self.then("Slice", self.resized(axis, len(kept)), bounds=bounds)

    def take(self, axis: int, index: "Value | Tensor | int | list[int]") -> "Value":
        """The axes of `index` take the place of `axis`."""
        if not isinstance(index, Value):
            index = self.graph.constant(torch.as_tensor(index))
        if self.shape[axis] == 1 and math.prod(index.shape) == 1:
            return self.reshape(self.resized(axis, *index.shape))
        return self.then("Gather", self.resized(axis, *index.shape), index, axis=axis % len(self.shape))

    def reduce(self, operator: str, axes: Iterable[int]) -> "Value":
        """The reduced axes stay, with size 1."""
        axes = tuple(sorted(axis % len(self.shape) for axis in axes if self.shape and self.shape[axis] != 1))
        shape = [1 if axis in axes else size for axis, size in enumerate(self.shape)]
        return self.then(operator, shape, axes=axes) if axes else self

    def argmax(self, axis: int) -> "Value":
        return self.graph.add("ArgMax", (self,), self.resized(axis, 1), torch.int64, axis=axis)


class Graph:
    """Makes values, and each of them only once. `has_solver` allows `Solve`, an operator that ONNX lacks."""

    def __init__(self, has_solver: bool = False) -> None:
        self.has_solver = has_solver
        self._made: dict[Any, Value] = {}

    def add(
        self,
        operator: str,
        inputs: Sequence[Value],
        shape: Iterable[int],
        dtype: torch.dtype,
        **settings: Any,
    ) -> Value:
        shape = tuple(shape)
        key = (operator, *inputs, shape, dtype, *settings.items())
        if key not in self._made:
            self._made[key] = Value(self, operator, tuple(inputs), settings, shape, dtype)
        return self._made[key]

    def constant(self, values: Tensor) -> Value:
        values = values.detach().cpu().resolve_neg()
        key = (values.shape, values.dtype, values.numpy().tobytes())
        if key not in self._made:
            self._made[key] = Value(
                self, "Constant", (), {"value": values}, tuple(values.shape), values.dtype
            )
        return self._made[key]

    def full(self, shape: Iterable[int], number: float, dtype: torch.dtype) -> Value:
        return self.constant(torch.tensor(number, dtype=dtype)).expand(shape)


def broadcast(*shapes: Shape) -> Shape:
    columns = itertools.zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1)
    return tuple(max(column) if all(column) else 0 for column in columns)[::-1]


def concatenate(parts: Sequence[Value], axis: int) -> Value:
    first, *others = [part for part in parts if 0 not in part.shape]
    if not others:
        return first
    size = sum(part.shape[axis] for part in (first, *others))
    return first.then("Concat", first.resized(axis, size), *others, axis=axis % len(first.shape))


def stack(parts: Sequence[Value], axis: int) -> Value:
    shape = list(parts[0].shape)
    shape.insert(axis % (len(shape) + 1), 1)
    return concatenate([part.reshape(shape) for part in parts], axis)


def needed_for(outputs: Iterable[Value]) -> list[Value]:
    """The operators that `outputs` depend on, in the order in which they were made."""
    found, waiting = set(outputs), list(outputs)
    while waiting:
        fresh = set(waiting.pop().inputs) - found
        found |= fresh
        waiting += fresh
    return sorted((x for x in found if x.inputs), key=lambda x: x.serial)
