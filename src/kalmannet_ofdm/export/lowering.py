"""The one pass from torch's operators, complex ones included, to a graph of real arithmetic."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm.export.real_algebra import constant
from kalmannet_ofdm.export.real_graph import Graph, Value
from kalmannet_ofdm.export.recording import FRAMES, Call, Slot, name_of, record, unsupported
from kalmannet_ofdm.export.rules import RULES, Factors, Result, Unsupported, filled


class RealProgram(NamedTuple):
    inputs: list[Value]
    outputs: list[Value]


def lower(
    module: nn.Module, example: Callable[[int], Sequence[Tensor]], has_solver: bool = False
) -> RealProgram:
    """`module`, whose inputs `example(frames)` and outputs are real. What no input changes is worked out."""
    recording, graph = record(module, example, RULES), Graph(has_solver)
    inputs = [graph.add("Input", (), x.shape, x.dtype, number=x.number) for x in recording.inputs]
    known: dict[int, Any] = {slot.number: value for slot, value in zip(recording.inputs, inputs)}

    def looked_up(x: Any) -> Any:
        if isinstance(x, list):
            return [looked_up(part) for part in x]
        found = known[x.number] if isinstance(x, Slot) else x
        # The pieces of a split are cut where they are used, so that each step of a loop cuts its own.
        return found() if isinstance(found, functools.partial) else found

    for call in recording.calls:
        arguments = {name: looked_up(x) for name, x in call.arguments.items()}
        found = _folded(call, arguments) if _is_fixed(call, arguments) else _lowered(graph, call, arguments)
        known.update(zip((slot.number for slot in call.results), found))
    return RealProgram(inputs, _in_graph(graph, looked_up(recording.outputs)))


def _is_fixed(call: Call, arguments: dict[str, Any]) -> bool:
    def is_plain(x: Any) -> bool:
        if isinstance(x, list):
            return all(map(is_plain, x))
        return not type(x).__module__.startswith(__package__) and not (type(x) is int and _counts_frames(x))

    is_random = torch.Tag.nondeterministic_seeded in call.operator.tags
    # Its factors are in a form that only our `lu_solve` reads.
    is_factored = call.operator is torch.ops.aten.linalg_lu_factor_ex.default
    return not (is_random or is_factored) and all(map(is_plain, arguments.values()))


def _counts_frames(size: int) -> bool:
    # The largest integer is a slice's open end.
    return FRAMES // 2 < abs(size) < 2**62


def _folded(call: Call, arguments: dict[str, Any]) -> list[Tensor]:
    schema = call.operator._schema
    if schema.is_mutable:
        arguments = {name: x.clone() if isinstance(x, Tensor) else x for name, x in arguments.items()}
    by_name = {x.name: arguments[x.name] for x in schema.arguments if x.kwarg_only}
    found = call.operator(*(x for name, x in arguments.items() if name not in by_name), **by_name)
    return [x for x in (found if isinstance(found, list | tuple) else [found]) if isinstance(x, Tensor)]


def _in_graph(graph: Graph, x: Any) -> Any:
    if isinstance(x, list):
        return [_in_graph(graph, part) for part in x]
    return constant(graph, x) if isinstance(x, Tensor) else x


def _lowered(graph: Graph, call: Call, arguments: dict[str, Any]) -> list[Any]:
    name, slot = name_of(call.operator), call.results[0]
    result = Result(graph, slot.shape, slot.dtype)
    if len(call.results) == 1 and 0 in slot.shape:
        return [filled(result, 0)]
    try:
        given = [_in_graph(graph, x) for x in arguments.values()]
        if given and isinstance(given[0], Factors) and name != "linalg_lu_solve":
            return [given[0].read(name, *given[1:])]
        if name not in RULES:
            raise Unsupported
        found = RULES[name](result, dict(zip(arguments, given)))
    except Unsupported:
        raise unsupported(str(call.operator)) from None
    return found if isinstance(found, list) else [found]
