"""What training minimises."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from kalmannet_ofdm._base.tensors import abs2, never_waiting
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.receivers.base import Reception
from kalmannet_ofdm.receivers.plain import ModuleReceiver, gives_channel
from kalmannet_ofdm.training.batch import Batch
from kalmannet_ofdm.training.hidden_pilots import errors_by_tone, log_error

EARLY_STAGE_WEIGHT = 0.05
CHANNEL_WEIGHT = 0.1
CALIBRATION_WEIGHT = 0.05
DECISION_WEIGHT = 0.3

# The weight of each named term, or a user's function of the final result and the batch.
Loss = Mapping[Any, float] | Callable[[Reception, Batch], Tensor]


def batch_loss(receiver: Any, batch: Batch, *, hint: bool = True, loss: Loss | None = None) -> Tensor:
    """Run a receiver on a batch. Our own batches need no checks, so this never waits for a GPU."""
    loss = {"auto": 1.0} if loss is None else loss
    with never_waiting():
        arguments = (batch.y, batch.noise_var if hint else None, batch.pilots)
        needs_stages = isinstance(loss, Mapping) and "auto" in loss
        stages = receiver.trace(*arguments) if needs_stages else [receiver(*arguments)]
    if isinstance(loss, Mapping):
        total = sum(weight * _TERMS[name](receiver, stages, batch) for name, weight in loss.items())
    else:
        total = loss(stages[-1], batch)
    if not isinstance(total, Tensor) or total.dim() or total.is_complex():
        raise InputError("a loss must return one real number, as a tensor")
    return total


def _bce(receiver: Any, stages: list[Reception], batch: Batch) -> Tensor:
    llr = stages[-1].llr
    return binary_cross_entropy_with_logits(
        llr, batch.target_llr.sigmoid() if batch.bits is None else batch.bits.to(llr)
    )


def _mse(receiver: Any, stages: list[Reception], batch: Batch) -> Tensor:
    used = receiver.layout.used
    assert batch.channel is not None
    return (abs2(stages[-1].channel - batch.channel) * used).mean() / used.float().mean()


def _auto(receiver: Any, stages: list[Reception], batch: Batch) -> Tensor:
    has_variance = not isinstance(receiver, ModuleReceiver) or "channel_var" in receiver.outputs
    batch = batch if gives_channel(receiver) else batch._replace(channel=None)
    loss = receiver_loss(stages, batch, receiver.layout.used, calibrate=has_variance)
    if batch.hidden is None:
        return loss
    # Pilots say nothing of the LLRs' scale, so the earlier decisions hold that in place.
    return DECISION_WEIGHT * loss + log_error(errors_by_tone(stages[-1].channel, batch.hidden)).mean()


_TERMS = {"auto": _auto, "bce": _bce, "mse": _mse}


def receiver_loss(stages: list[Reception], batch: Batch, used: Tensor, calibrate: bool = True) -> Tensor:
    """The mean over frames of the bit loss at every stage, mostly the last.

    Where the true channel is known, its log error on the `used` tones is added, with a term that
    calibrates `channel_var`. A grid of pilots alone has only those two.
    """
    target = batch.target_llr.sigmoid()
    floor = binary_cross_entropy_with_logits(batch.target_llr, target, reduction="none").mean(dim=1)
    total = torch.zeros_like(floor)
    for index, stage in enumerate(reversed(stages)):
        loss = torch.zeros_like(total)
        if target.shape[1]:
            entropy = binary_cross_entropy_with_logits(stage.llr, target, reduction="none").mean(dim=1)
            loss = bit_loss(entropy - floor, batch.noise_var)
        if batch.channel is not None:
            loss = loss + channel_loss(stage, batch.channel, batch.noise_var, used, calibrate)
        total = total + loss * (EARLY_STAGE_WEIGHT if index else 1.0)
    return total.mean()


def bit_loss(divergence: Tensor, noise_var: Tensor) -> Tensor:
    """Each frame's KL divergence from the target, on a scale that suits its SNR.

    Errors thin out by about a decade every 15 dB. The logarithm keeps one lost frame from
    drowning out the rest of its batch.
    """
    typical = 0.1 * noise_var.clamp(min=1e-4) ** (2 / 3)
    return (divergence.clamp(min=0) / typical).log1p()


def channel_loss(
    stage: Reception, channel: Tensor, noise_var: Tensor, used: Tensor, calibrate: bool = True
) -> Tensor:
    noise = noise_var.clamp(min=1e-5)[:, None]
    error = (abs2(stage.channel - channel).mean(dim=(1, 2)) * used).flatten(1) / noise
    variance = stage.channel_var.mean(dim=(1, 2)).flatten(1) / noise + 1e-6
    # Least where the variance is the mean error, and gentler on outliers than a squared loss.
    root = variance.sqrt()
    calibration = (error.detach() / root + root).mean(dim=1)
    return CHANNEL_WEIGHT * (error.mean(dim=1) + 1e-3).log() + calibrate * CALIBRATION_WEIGHT * calibration
