"""A graph of real arithmetic as a torch module again, for a compiler that has no complex numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from kalmannet_ofdm.export.lowering import RealProgram
from kalmannet_ofdm.export.real_graph import Value, needed_for
from kalmannet_ofdm.export.recording import size_terms
from kalmannet_ofdm.export.rolling import Loop, rolled

_RENAMED = {
    **{"Equal": "eq", "LessOrEqual": "le", "GreaterOrEqual": "ge", "Max": "maximum", "Min": "minimum"},
    **{name: f"logical_{name.lower()}" for name in ("And", "Or", "Xor", "Not")},
    "Mod": "remainder",
}


def _product(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return _product(x.prod(axes[0], True), axes[1:]) if axes else x


def _scatter(x: Tensor, index: Tensor, new: Tensor, axis: int, reduction: str) -> Tensor:
    return (x.scatter_add if reduction == "add" else x.scatter)(axis, index % x.shape[axis], new)


def _convolve(
    x: Tensor, weight: Tensor, pads: Any, strides: Any, dilations: Any, group: int, output_padding: Any = None
) -> Tensor:
    is_transposed, more = output_padding is not None, output_padding or [0] * len(strides)
    return torch.convolution(
        x, weight, None, strides, pads[: len(strides)], dilations, is_transposed, more, group
    )


def _pad(x: Tensor, fill: float, pads: tuple[int, ...]) -> Tensor:
    ends = zip(pads[: x.dim()][::-1], pads[x.dim() :][::-1])
    return functional.pad(x, [width for pair in ends for width in pair], value=fill)


def _solve(matrix: Tensor, sides: Tensor) -> Tensor:
    # With equal ranks, torch cannot take the sides for a batch of vectors.
    return torch.linalg.solve_ex(matrix, sides[(None,) * (matrix.dim() - sides.dim())])[0]


# Those that differ from torch's function of the same name.
_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "Div": lambda x, y: torch.div(x, y, rounding_mode=None if x.is_floating_point() else "trunc"),
    "Solve": _solve,
    "Softplus": functional.softplus,
    "Transpose": lambda x, perm: x.permute(perm),
    "Slice": lambda x, bounds: torch.ops.aten.slice(x, bounds[2], bounds[0], bounds[1], bounds[3]),
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "Gather": lambda x, index, axis: x.index_select(axis, index.flatten() % x.shape[axis]),
    "GatherElements": lambda x, index, axis: x.gather(axis, index),
    "ScatterElements": _scatter,
    "ReduceSum": lambda x, axes: x.sum(axes),
    "ReduceMean": lambda x, axes: x.mean(axes),
    "ReduceMax": lambda x, axes: x.amax(axes),
    "ReduceMin": lambda x, axes: x.amin(axes),
    "ReduceProd": _product,
    "ArgMax": lambda x, axis: x.argmax(axis),
    "CumSum": lambda x, axis: x.cumsum(axis),
    "Softmax": lambda x, axis: x.softmax(axis),
    "LogSoftmax": lambda x, axis: x.log_softmax(axis),
    "Conv": _convolve,
    "ConvTranspose": _convolve,
    "AveragePool": lambda x, pads, kernel_shape, strides, count_include_pad: functional.avg_pool2d(
        x, kernel_shape, strides, pads[:2], False, bool(count_include_pad)
    ),
}


class InTorch(nn.Module):
    """Runs a real program, with what repeats in it as `while_loop`s. The program is used up."""

    def __init__(self, program: RealProgram):
        super().__init__()
        self.program, self.steps = program, rolled(needed_for(program.outputs), program.outputs)
        self.constants = [x for x in _from_outside(self.steps, program.outputs) if x.operator == "Constant"]
        for place, x in enumerate(self.constants):
            self.register_buffer(
                f"constant{place}", x.settings["value"].clone(memory_format=torch.contiguous_format)
            )

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        known = dict(zip([*self.program.inputs, *self.constants], [*inputs, *self.buffers()]))
        _run_all(self.steps, known, inputs[0].shape[0])
        return tuple(_read(x, known).contiguous() for x in self.program.outputs)

    def count_operators(self) -> int:
        """A loop's body counts once."""

        def count(steps: Sequence[Value | Loop]) -> int:
            return sum(count(step.body) if isinstance(step, Loop) else 1 for step in steps)

        return count(self.steps)


def _is_number(x: Value) -> bool:
    return x.operator == "Constant" and not x.shape


def _read(x: Value, known: dict[Value, Tensor]) -> Tensor:
    """A single number is written into the code."""
    return torch.full((), x.settings["value"].item(), dtype=x.dtype) if _is_number(x) else known[x]


def _from_outside(steps: Sequence[Value | Loop], results: Sequence[Value]) -> list[Value]:
    """The tensors that `steps` and `results` read, and that `steps` do not make."""
    read, made = list(results), set[Value]()
    for step in steps:
        if isinstance(step, Loop):
            read += [*(first for first, *_ in step.carried), *_shared(step)]
            made.update(parts[-1] for parts in (*step.carried, *step.collected))
        else:
            read += step.inputs
            made.add(step)
    return [x for x in dict.fromkeys(read) if x not in made and not _is_number(x)]


def _shared(loop: Loop) -> list[Value]:
    """What is the same in every round."""
    own = {loop.index, *(inside for _, inside, _, _ in loop.carried)}
    results = [*(x for _, _, x, _ in loop.carried), *(x for x, _ in loop.collected)]
    return [x for x in _from_outside(loop.body, results) if x not in own]


def _sized(sizes: Sequence[int], frames: int) -> list[int]:
    return [fixed + slope * frames if slope else fixed for fixed, slope in map(size_terms, sizes)]


def _run_all(steps: Sequence[Value | Loop], known: dict[Value, Tensor], frames: int) -> None:
    for step in steps:
        if isinstance(step, Loop):
            ends = [parts[-1] for parts in (*step.carried, *step.collected)]
            known.update(zip(ends, _run_loop(step, known, frames)))
        else:
            known[step] = _run(step, known, frames)


def _run_loop(loop: Loop, known: dict[Value, Tensor], frames: int) -> Sequence[Tensor]:
    """The operator itself takes all that its body reads as arguments, and so needs no Dynamo."""
    shared, wholes = _shared(loop), [whole for _, whole in loop.collected]
    names = [loop.index, *(inside for _, inside, _, _ in loop.carried), *wholes, *shared]
    symbols: list[Any] = [] if isinstance(frames, int) else [frames]

    def body(*given: Any) -> tuple[Tensor, ...]:
        inside, index = dict(zip(names, given)), given[0]
        _run_all(loop.body, inside, given[-1] if symbols else frames)
        is_now = torch.arange(loop.count) == index
        collected = (
            torch.where(is_now.view(-1, *[1] * len(x.shape)), inside[x], inside[whole]).contiguous()
            for x, whole in loop.collected
        )
        return index + 1, *(_own(_read(x, inside)) for _, _, x, _ in loop.carried), *collected

    first = (
        torch.zeros((), dtype=torch.int64),
        *(_own(_read(x, known)) for x, *_ in loop.carried),
        *(torch.zeros(_sized(x.shape, frames), dtype=x.dtype) for x in wholes),
    )
    more = (*(known[x] if x.operator == "Constant" else _own(known[x]) for x in shared), *symbols)
    return torch.ops.higher_order.while_loop(lambda index, *_: index < loop.count, body, first, more)[1:]


def _own(x: Tensor) -> Tensor:
    """A loop takes tensors that share no memory, and whose strides stay as they are."""
    return x.clone(memory_format=torch.contiguous_format)


def _run(step: Value, known: dict[Value, Tensor], frames: int) -> Tensor:
    name, shape, x = step.operator, _sized(step.shape, frames), _read(step.inputs[0], known)
    settings: Any = {
        key: _sized(value, frames) if isinstance(value, tuple) else value
        for key, value in step.settings.items()
    }
    if name == "Expand":
        x = x.expand(shape)
    elif name == "Gather" and _is_number(step.inputs[1]):
        x = x.select(settings["axis"], step.inputs[1].settings["value"].item())
    elif name == "Pad":
        x = _pad(x, step.inputs[1].settings["value"].item(), **settings)
    elif name == "TopK":
        x = x.topk(shape[settings["axis"]], settings["axis"], bool(settings["largest"]))[1]
    elif name not in ("Reshape", "Cast", "Identity"):
        operator = _OPERATORS.get(name) or getattr(torch, _RENAMED.get(name, name.lower()))
        x = operator(x, *(_read(other, known) for other in step.inputs[1:]), **settings)
    x = x if x.dtype == step.dtype else x.to(step.dtype)
    return x if x.dim() == len(shape) and name != "Reshape" else x.reshape(shape)
