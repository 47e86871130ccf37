"""Learning without truth: a receiver is judged on pilots that it was not shown.

Their error is the channel's error plus the noise, which no weights can change. Agreement with the
receiver's own decisions is no such measure, since it cannot see where those were wrong.
"""

import math
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.tensors import abs2
from kalmannet_ofdm.evaluation.recorded import decided_symbols
from kalmannet_ofdm.phy.layout import Layout
from kalmannet_ofdm.receivers.bands import innermost
from kalmannet_ofdm.receivers.base import Receiver
from kalmannet_ofdm.receivers.loop import KalmanReceiver
from kalmannet_ofdm.training.batch import Batch, Hidden

FOLDS = 8
_STRETCH = 24


def can_hide_pilots(receiver: Receiver) -> bool:
    """The loop weighs each cell's evidence, and so does without any; others count on every pilot's place.

    A differential code needs all its reference symbols.
    """
    grid = receiver.grid
    has_both = grid.num_bits > 0 and int(grid.pilot_mask().sum()) >= FOLDS
    return has_both and isinstance(innermost(receiver), KalmanReceiver) and not grid.differential


def draw_folds(layout: Layout, frames: int, random: Random) -> Tensor:
    """Deals each frame's pilot cells out to `FOLDS` sets of equal size, [frame, 1, symbol, tone]."""
    cells = layout.pilot_cells()
    rank = torch.where(cells, random.uniform(frames, *cells.shape), 2.0).flatten(1).argsort().argsort()
    folds = torch.where(cells, rank.view(frames, *cells.shape) % FOLDS, -1)
    return folds.repeat_interleave(layout.num_slots, dim=1).unsqueeze(1)


def without(batch: Batch, cells: Tensor) -> Batch:
    """`batch` as if nothing had been sent or heard on the pilot `cells`."""
    assert batch.pilots is not None
    # A frame may lack some of the grid's pilots.
    cells = cells & (batch.pilots != 0).any(dim=1, keepdim=True)
    hidden = Hidden(batch.y * cells, batch.pilots * cells)
    return batch._replace(y=batch.y * ~cells, pilots=batch.pilots * ~cells, hidden=hidden)


def errors_by_tone(channel: Tensor, hidden: Hidden) -> Tensor:
    """Σ|y − Ĥ·p|² on each tone, and the number of its terms, [2, frame, tone]."""
    error = abs2(hidden.y - (channel * hidden.pilots.unsqueeze(1)).sum(dim=2)).mean(dim=1)
    return torch.stack([error, (hidden.pilots != 0).any(dim=1).to(error.dtype)]).sum(dim=2)


def log_error(errors: Tensor) -> Tensor:
    """Each frame's mean log error, [frame], from `errors_by_tone`.

    The logarithm is of a stretch of tones, so that a noisy part of the band does not drown out the rest.
    """
    padded = torch.constant_pad_nd(errors, [0, -errors.shape[2] % _STRETCH])
    total, count = padded.unflatten(2, [-1, _STRETCH]).sum(dim=3)
    return (count * (total / count.clamp(min=1) + 1e-12).log()).sum(dim=1) / count.sum(dim=1).clamp(min=1)


def held_out_errors(receiver: Any, batch: Batch, folds: Tensor, count: int) -> Tensor:
    """`errors_by_tone` on the CPU, [2, 2, frame, tone]: of hidden pilots, and of the decided data.

    Each of the first `count` of the `folds` is hidden in a run of its own.
    """
    errors = []
    for fold in range(count):
        shown = without(batch, folds == fold)
        assert shown.hidden is not None
        errors.append(errors_by_tone(receiver(shown.y, shown.noise_var, shown.pilots).channel, shown.hidden))
    found = receiver(batch.y, batch.noise_var, batch.pilots)
    decided = decided_symbols(found.llr.cpu(), receiver.grid).to(batch.y)
    data = Hidden(batch.y * (decided != 0).any(dim=1, keepdim=True), decided)
    return torch.stack([torch.stack(errors).sum(dim=0), errors_by_tone(found.channel, data)]).cpu()


def change_at_worst(errors: Tensor, start: Tensor) -> float:
    """The log ratio of `held_out_errors` to those at the `start`; negative only for a gain that is sure.

    The pilots' must be so at the upper end of its 95 % interval over frames, and in the plain sum too. Real
    pilots may be distorted otherwise than the data, so the data have a veto, though they prove no gain.
    """
    pilots, data = ((log_error(now) - log_error(before)).double() for now, before in zip(errors, start))
    if len(pilots) == 1:
        return abs(float(pilots))
    margin = float(stdtrit(len(pilots) - 1, 0.975)) * float(pilots.std()) / math.sqrt(len(pilots))
    change = max(float(pilots.mean()) + margin, float((errors[0, 0].sum() / start[0, 0].sum()).log()))
    return max(change, float(data.mean())) if data.mean() > 0 else change
