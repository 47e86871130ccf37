"""The operator behind `phy.fec.propagation.propagate`."""

from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native.library import call, operator, real_type


def _outputs(llr: Tensor, messages: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return llr.new_empty(llr.shape), llr.new_empty(messages.shape)


@operator(
    "(Tensor llr, Tensor messages, Tensor columns, Tensor shifts, int[] degrees, int iterations, "
    "bool layered, float? offset) -> (Tensor, Tensor)",
    _outputs,
)
def propagate(
    llr: Tensor,
    messages: Tensor,
    columns: Tensor,
    shifts: Tensor,
    degrees: list[int],
    iterations: int,
    layered: bool,
    offset: float | None,
) -> tuple[Tensor, Tensor]:
    (words, width, lifting), edges, dtype = llr.shape, sum(degrees), real_type(llr)
    shapes = [messages.shape, columns.shape, shifts.shape]
    if min(degrees, default=0) < 1 or shapes != [(words, edges, lifting), (edges,), (edges,)]:
        raise InputError(f"messages, columns and shifts must hold the {edges} edges of `degrees`")
    if not bool(((columns >= 0) & (columns < width) & (shifts >= 0) & (shifts < lifting)).all()):
        raise InputError(f"an edge lies outside the {width} columns of {lifting} bits")
    outputs = _outputs(llr, messages)
    inputs = [
        (llr.contiguous(), dtype, llr.shape),
        (messages if messages.stride(2) == 1 else messages.contiguous(), dtype, messages.shape),
        (columns.contiguous(), torch.int64, (edges,)),
        (shifts.contiguous(), torch.int64, (edges,)),
        (torch.tensor(degrees, device="cpu"), torch.int64, (len(degrees),)),
        (None if offset is None else llr.new_full([1], offset), dtype, (1,)),
    ]
    call("propagate", inputs, outputs, [iterations, layered, max(degrees)])
    return outputs
