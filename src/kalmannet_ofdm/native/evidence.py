"""The operators behind the functions of `estimation` that have their names."""

from typing import Any

from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native.library import broadcast, call, complex_type, operator, real_type


def _grid(*tensors: Tensor) -> tuple[int, int, int]:
    """The frames, blocks and tones that `tensors` broadcast to."""
    frames = blocks = tones = 1
    for x in tensors:
        shape = x.shape
        frames, blocks, tones = (
            broadcast(frames, shape[0]),
            broadcast(blocks, shape[1]),
            broadcast(tones, shape[-1]),
        )
    return frames, blocks, tones


def _misfit_output(y: Tensor, sent: Tensor | None, channel: Tensor | None) -> Tensor:
    return y.new_empty(
        _grid(y) if sent is None or channel is None else _grid(y, sent, channel), dtype=real_type(y)
    )


@operator("(Tensor y, Tensor? sent, Tensor? channel) -> Tensor", _misfit_output)
def misfit(y: Tensor, sent: Tensor | None, channel: Tensor | None) -> Tensor:
    """Without `sent` and `channel` it is `mean_power`."""
    power, dtype = _misfit_output(y, sent, channel), complex_type(y)
    (frames, blocks, tones), (rx, slots) = power.shape, y.shape[2:4]
    sent, tx = (None, 0) if channel is None else (sent, channel.shape[3])
    inputs = [
        (y, dtype, (frames, blocks, rx, slots, tones)),
        (sent, dtype, (frames, blocks, slots, tx, tones)),
        (channel, dtype, (frames, blocks, rx, tx, tones)),
    ]
    call("misfit", inputs, [power])
    return power


def _exact_outputs(y: Tensor, sent: Tensor, energy: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    frames, blocks, tones = _grid(y, sent, energy, noise)
    precision = energy.new_empty(broadcast(energy.shape[0], noise.shape[0]), blocks, 1, 1, tones)
    return precision, y.new_empty(frames, blocks, y.shape[2], sent.shape[3], tones)


@operator("(Tensor y, Tensor sent, Tensor energy, Tensor noise) -> (Tensor, Tensor)", _exact_outputs)
def em_evidence(y: Tensor, sent: Tensor, energy: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    outputs = _exact_outputs(y, sent, energy, noise)
    (frames, blocks, rx, tx, tones), slots = outputs[1].shape, y.shape[3]
    inputs = [
        (y, complex_type(y), (frames, blocks, rx, slots, tones)),
        (sent, complex_type(y), (frames, blocks, slots, tx, tones)),
        (energy, real_type(y), (frames, blocks, 1, 1, tones)),
        (noise, real_type(y), (frames, blocks, tones)),
    ]
    call("em_evidence", inputs, outputs)
    return outputs


def _evidence_outputs(y: Tensor, sent: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    frames, blocks, tones = _grid(y, sent, rest[3])
    precision = y.new_empty(frames, blocks, 1, 1, tones, dtype=real_type(y))
    return precision, y.new_empty(frames, blocks, y.shape[2], sent.shape[3], tones)


@operator(
    "(Tensor y, Tensor sent, Tensor energy, Tensor coherent, Tensor noise, Tensor channel, Tensor variance, "
    "Tensor? doubt) -> (Tensor, Tensor)",
    _evidence_outputs,
)
def ep_evidence(
    y: Tensor,
    sent: Tensor,
    energy: Tensor,
    coherent: Tensor,
    noise: Tensor,
    channel: Tensor,
    variance: Tensor,
    doubt: Tensor | None,
) -> tuple[Tensor, Tensor]:
    precision, information = outputs = _evidence_outputs(y, sent, energy, coherent, noise, channel)
    (frames, blocks, rx, tx, tones), slots = information.shape, y.shape[3]
    real, dtype, grid = real_type(y), complex_type(y), (frames, blocks, tones)
    inputs = [
        (y, dtype, (frames, blocks, rx, slots, tones)),
        (sent, dtype, (frames, blocks, slots, tx, tones)),
        (energy, real, precision.shape),
        (coherent, real, precision.shape),
        (noise, real, grid),
        (channel, dtype, information.shape),
        (variance, real, grid),
        (doubt, real, grid),
    ]
    call("ep_evidence", inputs, outputs)
    return outputs


def _cavity_outputs(
    channel: Tensor, cov: Tensor, precision: Tensor, information: Tensor
) -> tuple[Tensor, Tensor]:
    frames, blocks, tones = _grid(channel, cov, precision, information)
    own_frames, links = (
        broadcast(cov.shape[0], precision.shape[0]),
        broadcast(cov.shape[3], precision.shape[3]),
    )
    return channel.new_empty(frames, blocks, *channel.shape[2:4], tones), cov.new_empty(
        own_frames, blocks, 1, links, tones
    )


@operator(
    "(Tensor channel, Tensor cov, Tensor precision, Tensor information) -> (Tensor, Tensor)", _cavity_outputs
)
def leave_one_out(
    channel: Tensor, cov: Tensor, precision: Tensor, information: Tensor
) -> tuple[Tensor, Tensor]:
    outputs = _cavity_outputs(channel, cov, precision, information)
    frames, blocks, _, tx, tones = shape = outputs[0].shape
    real, dtype, links = real_type(channel), complex_type(channel), (frames, blocks, 1, tx, tones)
    inputs = [
        (channel, dtype, shape),
        (cov, real, links),
        (precision, real, links),
        (information, dtype, shape),
    ]
    call("leave_one_out", inputs, outputs)
    return outputs


@operator(
    "(Tensor(a!) precision, Tensor(b!) information, Tensor energy, Tensor noise, Tensor channel, "
    "Tensor variance, Tensor data, bool wary) -> ()",
    lambda *_: None,
)
def steady(
    precision: Tensor,
    information: Tensor,
    energy: Tensor,
    noise: Tensor,
    channel: Tensor,
    variance: Tensor,
    data: Tensor,
    wary: bool,
) -> None:
    """`steadied`, in place. `energy` is the diagonal of E[XᴴX], and broadcasts to `precision`."""
    real, dtype, (frames, blocks, _, tx, tones) = real_type(channel), complex_type(channel), information.shape
    links = (frames, blocks, 1, 1 if precision.shape[3] == 1 else tx, tones)
    is_writable = precision.is_contiguous() and information.is_contiguous() and not information.is_conj()
    if not (is_writable and precision.shape == links):
        raise InputError(f"evidence that changes in place must be contiguous, its precision {list(links)}")
    inputs = [
        (precision, real, links),
        (information, dtype, information.shape),
        (energy, real, links),
        (noise, real, (frames, blocks, tones)),
        (channel, dtype, information.shape),
        (variance, real, (frames, blocks, tones)),
        (data, real, (frames, blocks, 1, 1, tones)),
    ]
    call("steady", inputs, [], [wary])
