"""The operators behind `Mixer`, and behind the layers of `ToneNetwork` that visit every cell."""

from typing import Any

from torch import Tensor

from kalmannet_ofdm.native.library import Argument, call, operator, real_type


def _like(x: Tensor, *rest: Any) -> Tensor:
    return x.new_empty(x.shape)


@operator("(Tensor x, Tensor[] weights, int dilation) -> Tensor", _like)
def mixer(x: Tensor, weights: list[Tensor], dilation: int) -> Tensor:
    """`weights` are the weight and bias of `local`, `overall` and `mix`."""
    (_, _, width), dtype, output = x.shape, real_type(x), _like(x)
    shapes = [(width, width, weights[0].shape[2]), (width,), *[(width, width), (width,)] * 2]
    inputs = [(weight, dtype, shape) for weight, shape in zip(weights, shapes, strict=True)]
    call("mixer", [(x.contiguous(), dtype, x.shape), *inputs], [output], [dilation])
    return output


def _first_layer(local: Tensor, embed: Tensor, offset: Tensor) -> list[Argument]:
    (features, frames, _, _), width, dtype = local.shape, embed.shape[0], real_type(local)
    return [(local, dtype, local.shape), (embed, dtype, (width, features)), (offset, dtype, (frames, width))]


def _pool_outputs(local: Tensor, embed: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    (_, frames, blocks, tones), width = local.shape, embed.shape[0]
    return local.new_empty(frames, tones, width), local.new_zeros(frames, blocks, width)


@operator("(Tensor local, Tensor embed, Tensor offset) -> (Tensor, Tensor)", _pool_outputs)
def pool_cells(local: Tensor, embed: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The means of hidden = relu(embed·local + offset) on each tone and each block, [frame, ..., width]."""
    outputs = _pool_outputs(local, embed, offset)
    call("pool_cells", _first_layer(local, embed, offset), outputs)
    return outputs


def _finish_output(local: Tensor, *rest: Tensor) -> Tensor:
    return local.new_empty(rest[-1].shape[0], *local.shape[1:])


@operator(
    "(Tensor local, Tensor embed, Tensor offset, Tensor own, Tensor by_tone, Tensor by_block, Tensor head, "
    "Tensor bias) -> Tensor",
    _finish_output,
)
def finish_cells(
    local: Tensor,
    embed: Tensor,
    offset: Tensor,
    own: Tensor,
    by_tone: Tensor,
    by_block: Tensor,
    head: Tensor,
    bias: Tensor,
) -> Tensor:
    """head·relu(own·hidden + by_tone + by_block) + bias, [output, frame, block, tone]."""
    output, width, dtype = _finish_output(local, bias), embed.shape[0], real_type(local)
    outputs, frames, blocks, tones = output.shape
    inputs: list[Argument] = [
        (own, dtype, (width, width)),
        (by_tone, dtype, (frames, tones, width)),
        (by_block, dtype, (frames, blocks, width)),
        (head, dtype, (outputs, width)),
        (bias, dtype, (outputs,)),
    ]
    call("finish_cells", _first_layer(local, embed, offset) + inputs, [output])
    return output
