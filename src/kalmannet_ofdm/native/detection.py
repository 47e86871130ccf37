"""The operators behind `OrthogonalCombiner`, `JointSearch` and `PairSearch`: the parts of `Symbols`."""

from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native.library import Argument, broadcast, call, complex_type, operator, real_type

_SHARED = "Tensor y, Tensor channel, Tensor noise, Tensor? prior_llr, bool hard, bool with_llr"
_RESULT = "(Tensor, Tensor, Tensor, Tensor)"


def _outputs(
    y: Tensor, channel: Tensor, links: int, dtype: torch.dtype, bits: list[int] | None
) -> tuple[Tensor, ...]:
    (frames, blocks, _, slots, tones), tx = y.shape, channel.shape[3]
    frames = broadcast(frames, channel.shape[0])
    return (
        y.new_empty(frames, blocks, slots, tx, tones),
        y.new_empty(frames, blocks, links, links, tones, dtype=dtype),
        y.new_empty(frames, blocks, links, links, tones, dtype=dtype),
        y.new_empty([0] if bits is None else [*bits, frames, blocks, tones], dtype=real_type(y)),
    )


def _detect(
    kernel: str,
    seen: tuple[Tensor, Tensor, Tensor, Tensor | None],
    bits: list[int],
    tables: list[Argument],
    outputs: tuple[Tensor, ...],
    options: list[int],
) -> tuple[Tensor, ...]:
    y, channel, noise, prior_llr = seen
    (frames, blocks, slots, tx, tones), rx, llr = outputs[0].shape, y.shape[2], outputs[3]
    prior = None if prior_llr is None else prior_llr.permute(2, 3, 0, 1, 4)
    inputs = [
        (y, complex_type(y), (frames, blocks, rx, slots, tones)),
        (channel, complex_type(y), (frames, blocks, rx, tx, tones)),
        (noise, real_type(y), (frames, blocks, tones)),
        (prior, real_type(y), (frames, blocks, *bits, tones)),
    ]
    call(
        kernel, inputs + tables, [*outputs[:3], llr.permute(2, 3, 0, 1, 4) if llr.numel() else None], options
    )
    return outputs


def _bits_of(labels: int) -> int:
    """log₂, by a loop that symbolic sizes can follow."""
    for bits in range(1, 17):
        if labels == 1 << bits:
            return bits
    raise InputError(f"the number of labels must be a power of two up to 65536, got {labels}")


def _combine_outputs(y: Tensor, channel: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    with_llr, levels, (axes, symbols, _) = rest[3], rest[4], rest[5].shape
    return _outputs(
        y, channel, 1, real_type(y), [_bits_of(levels.shape[0]) * axes, symbols] if with_llr else None
    )


@operator(f"({_SHARED}, Tensor levels, Tensor generators) -> {_RESULT}", _combine_outputs)
def combine(
    y: Tensor,
    channel: Tensor,
    noise: Tensor,
    prior_llr: Tensor | None,
    hard: bool,
    with_llr: bool,
    levels: Tensor,
    generators: Tensor,
) -> tuple[Tensor, ...]:
    """`levels` is [label, axis, symbol, block, tone], and `generators` [axis, symbol, slot·tx]."""
    outputs = _combine_outputs(y, channel, noise, prior_llr, hard, with_llr, levels, generators)
    (_, blocks, slots, tx, tones), bits = outputs[0].shape, _bits_of(levels.shape[0])
    axes, symbols = min(generators.shape[0], 2), generators.shape[1]
    tables: list[Argument] = [
        (levels, real_type(y), (1 << bits, axes, symbols, blocks, tones)),
        (generators, real_type(y), (axes, symbols, slots * tx)),
    ]
    return _detect(
        "combine", (y, channel, noise, prior_llr), [bits * axes, symbols], tables, outputs, [bits, hard]
    )


def _search_outputs(y: Tensor, channel: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    with_llr, tx, bits = rest[3], channel.shape[3], _bits_of(rest[4].shape[1])
    return _outputs(y, channel, tx, y.dtype, [bits // tx, tx] if with_llr else None)


@operator(f"({_SHARED}, Tensor statistics) -> {_RESULT}", _search_outputs)
def search(
    y: Tensor,
    channel: Tensor,
    noise: Tensor,
    prior_llr: Tensor | None,
    hard: bool,
    with_llr: bool,
    statistics: Tensor,
) -> tuple[Tensor, ...]:
    tx, bits = channel.shape[3], _bits_of(statistics.shape[1])
    if y.shape[3] != 1 or bits < 2 or bits % tx or statistics.shape[0] != 2 * tx * (tx + 1):
        raise InputError(f"statistics of {list(statistics.shape)} do not fit {tx} streams in one slot")
    outputs = _search_outputs(y, channel, noise, prior_llr, hard, with_llr, statistics)
    tables: list[Argument] = [(statistics.contiguous(), real_type(y), statistics.shape), (None, y.dtype, ())]
    return _detect("search", (y, channel, noise, prior_llr), [bits // tx, tx], tables, outputs, [bits, hard])


def _pair_outputs(y: Tensor, channel: Tensor, noise: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return _outputs(y, channel, 2, y.dtype, [2 * _bits_of(rest[2].shape[0]), 2] if rest[1] else None)


@operator(f"({_SHARED.replace('bool hard, ', '')}, Tensor levels) -> {_RESULT}", _pair_outputs)
def search_pairs(
    y: Tensor, channel: Tensor, noise: Tensor, prior_llr: Tensor | None, with_llr: bool, levels: Tensor
) -> tuple[Tensor, ...]:
    """Soft decisions only. `levels` is as for `combine`."""
    if (y.shape[3], channel.shape[3]) != (1, 2):
        raise InputError(f"a pair is two streams in one slot, got {channel.shape[3]} in {y.shape[3]}")
    outputs, bits = _pair_outputs(y, channel, noise, prior_llr, with_llr, levels), _bits_of(levels.shape[0])
    tables: list[Argument] = [
        (levels, real_type(y), (1 << bits, 2, 2, y.shape[1], y.shape[4])),
        (None, y.dtype, ()),
    ]
    return _detect("search_pairs", (y, channel, noise, prior_llr), [2 * bits, 2], tables, outputs, [bits])
