"""Complex numbers, linear solves and Fourier transforms in real operators."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm.export.real_graph import Graph, Value, broadcast, concatenate


@dataclass(frozen=True)
class Pair:
    """A complex tensor."""

    real: Value
    imag: Value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape


Number = Value | Pair


def constant(graph: Graph, values: Tensor) -> Number:
    if values.is_complex():
        return Pair(constant(graph, values.real), constant(graph, values.imag))  # type: ignore[arg-type]
    # An axis that was only broadcast is stored once.
    stored = values[tuple(slice(None if stride else 1) for stride in values.stride())]
    return graph.constant(stored).expand(values.shape)


def as_pair(x: Number) -> Pair:
    return x if isinstance(x, Pair) else Pair(x, x.graph.full(x.shape, 0, x.dtype))


def by_parts(function: Callable[..., Value], *operands: Number) -> Any:
    """A function that is linear over the reals, such as one that only moves data."""
    if not any(isinstance(x, Pair) for x in operands):
        return function(*operands)
    pairs = [as_pair(x) for x in operands]
    return Pair(function(*(x.real for x in pairs)), function(*(x.imag for x in pairs)))


def conjugate(x: Number) -> Number:
    return Pair(x.real, -x.imag) if isinstance(x, Pair) else x


def add(left: Number, right: Number) -> Number:
    if isinstance(left, Pair) == isinstance(right, Pair):
        return by_parts(Value.__add__, left, right)
    pair: Any = left if isinstance(left, Pair) else right
    real = pair.real + (right if pair is left else left)
    return Pair(real, pair.imag.expand(real.shape))


def product(left: Number, right: Number, times: Callable[[Value, Value], Value] = Value.__mul__) -> Any:
    """`times` is any bilinear function of real tensors."""
    if isinstance(left, Value):
        return by_parts(lambda part: times(left, part), right)
    if isinstance(right, Value):
        return by_parts(lambda part: times(part, right), left)
    return Pair(
        times(left.real, right.real) - times(left.imag, right.imag),
        times(left.real, right.imag) + times(left.imag, right.real),
    )


def matmul(left: Number, right: Number) -> Any:
    return product(left, right, Value.__matmul__)


def divide(left: Number, right: Number) -> Number:
    if isinstance(right, Value):
        return by_parts(lambda part: part / right, left)
    size = magnitude(right)
    return divide(product(left, divide(conjugate(right), size)), size)


def magnitude(x: Number) -> Value:
    if isinstance(x, Value):
        return x.each("Abs")
    # The squares of single-precision values may lie outside its range.
    real, imag = x.real.to(torch.float64), x.imag.to(torch.float64)
    return (real * real + imag * imag).each("Sqrt").to(x.real.dtype)


def angle(x: Number) -> Value:
    """atan2. ONNX Runtime has the arc tangent in single precision only."""
    real, imag = as_pair(x).real, as_pair(x).imag
    slope = imag.each("Equal", 0).where(imag.like(0), imag / real.each("Abs"))
    right = slope.to(torch.float32).each("Atan").to(real.dtype)
    left = imag.each("Less", 0).where(imag.like(-math.pi), imag.like(math.pi)) - right
    return real.each("Less", 0).where(left, right)


def adjoint(x: Number) -> Number:
    return conjugate(by_parts(lambda part: part.move(-1, -2), x))


def identity(like: Number) -> Value:
    return as_pair(like).real.like(torch.eye(like.shape[-1]))


def solve(matrix: Number, sides: Number) -> Number:
    """matrix⁻¹·sides."""
    if not as_pair(matrix).real.graph.has_solver:
        return eliminate(matrix, sides)[0]
    n, batch = sides.shape[-2], broadcast(matrix.shape[:-2], sides.shape[:-2])
    if isinstance(matrix, Value):
        return by_parts(lambda part: matrix.then("Solve", (*batch, *part.shape[-2:]), part), sides)
    a, b = matrix, as_pair(sides)
    system = concatenate([concatenate([a.real, -a.imag], -1), concatenate([a.imag, a.real], -1)], -2)
    found: Any = solve(system, concatenate([b.real, b.imag], -2))
    return Pair(found.slice(-2, 0, n), found.slice(-2, n, None))


def eliminate(matrix: Number, sides: Number) -> tuple[Number, Number]:
    """matrix⁻¹·sides and the pivots, by Gauss-Jordan elimination with partial pivoting.

    Each row holds its real parts and then its imaginary ones, so that a step is one real product. Rows
    stay where they are, and `order` notes which was the pivot of which column.
    """
    (n, columns), batch = sides.shape[-2:], broadcast(matrix.shape[:-2], sides.shape[:-2])
    a, b, width = as_pair(matrix), as_pair(sides), n + columns
    work = concatenate([x.expand((*batch, *x.shape[-2:])) for x in (a.real, b.real, a.imag, b.imag)], -1)
    graph, places, units = work.graph, torch.arange(n).unsqueeze(1), torch.eye(n).unsqueeze(2)
    swap, signs = torch.arange(2 * width).roll(width), work.like([-1.0] * width + [1.0] * width)
    free, order = graph.full((*batch, n, 1), 1, work.dtype), graph.full((*batch, n, n), 0, work.dtype)
    pivots = graph.full((*batch, n, 2), 0, work.dtype)
    for k in range(n):
        column = work.take(-1, [k, width + k])
        power = (column * column) @ work.like([[1.0], [1.0]])
        chosen = (power * free).argmax(-2).each("Equal", graph.constant(places)).to(work.dtype)
        pick, others = chosen.move(-1, -2), work.like(1) - chosen
        row, pivot = pick @ work, pick @ column
        # Multiplying a pair [x, y] by this 2 × 2 matrix divides x + jy by the pivot.
        inverse = ((pivot / (pick @ power)) @ work.like([[1.0, 0, 0, 1], [0, -1, 1, 0]])).reshape(
            (*batch, 2, 2)
        )
        # The pivot's row is set afresh: subtracting a multiple of itself would cancel.
        weights = (chosen * work.like([1.0, 0]) - column * others) @ inverse
        work = work * others + weights @ concatenate([row, row.take(-1, swap) * signs], -2)
        free, order = free * others, order + work.like(units[k]) * pick
        pivots = pivots + work.like(units[k]) * pivot
    found = Pair(order @ work.slice(-1, n, width), order @ work.slice(-1, width + n, None))
    if isinstance(matrix, Pair) or isinstance(sides, Pair):
        return found, Pair(pivots.take(-1, 0), pivots.take(-1, 1))
    return found.real, pivots.take(-1, 0)


def cholesky(matrix: Number) -> Number:
    """The lower factor, a column at a time."""
    n, like = matrix.shape[-1], as_pair(matrix).real
    rest, factor = matrix, by_parts(lambda part: part.graph.full(part.shape, 0, part.dtype), matrix)
    for k in range(n):
        column = by_parts(
            lambda part, k=k: part.take(-1, [k]) * like.like(torch.ones(n, n).tril()[:, [k]]), rest
        )
        column = divide(column, as_pair(column).real.take(-2, [k]).each("Sqrt"))
        rest = by_parts(Value.__sub__, rest, product(column, adjoint(column)))
        factor = add(factor, product(column, like.like(torch.eye(n)[k])))
    return factor


def fourier(x: Number, sign: int) -> Pair:
    """Σₖ x[k]·exp(sign·2πj·k·m/n) along the last axis: one product, or two shorter ones (Cooley-Tukey)."""
    (*batch, n), like = x.shape, as_pair(x).real

    def turns(rows: int, columns: int, period: int) -> Pair:
        phase = torch.outer(torch.arange(rows), torch.arange(columns)).double() * (sign * math.tau / period)
        return Pair(like.like(phase.cos()), like.like(phase.sin()))

    short = max(size for size in range(1, math.isqrt(n) + 1) if n % size == 0)
    if n <= 256 or short == 1:
        rows = by_parts(lambda part: part.reshape((math.prod(batch), n)), x)
        return by_parts(lambda part: part.reshape(x.shape), matmul(rows, turns(n, n, n)))
    folded = by_parts(lambda part: part.reshape((*batch, short, n // short)), x)
    twisted = product(matmul(turns(short, short, short), folded), turns(short, n // short, n))
    return by_parts(lambda part: part.move(-1, -2).reshape(x.shape), fourier(twisted, sign))
