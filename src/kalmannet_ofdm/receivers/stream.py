"""A stream: one block in, and its LLRs out at once or after a fixed lag, in constant memory."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._arrays import accepts_arrays
from kalmannet_ofdm._precision import full_precision
from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import Evidence
from kalmannet_ofdm.estimation.memory import starting_from
from kalmannet_ofdm.estimation.protocol import Posterior
from kalmannet_ofdm.kalman import Gaussian
from kalmannet_ofdm.phy.detection.observation import Observation, check_samples, noise_column, noise_levels
from kalmannet_ofdm.receivers.base import Reception
from kalmannet_ofdm.receivers.continuous import is_smoother
from kalmannet_ofdm.receivers.loop import KalmanReceiver


class Pending(NamedTuple):
    """A block that has been filtered, and waits for those after it."""

    seen: Observation
    evidence: Evidence
    predicted: Gaussian  # before its evidence
    block: int


class StreamState(NamedTuple):
    """All that a stream carries from one block to the next."""

    predicted: Gaussian  # the channel's states at the next block
    block: int  # that block's place in the grid's pilot pattern
    pending: tuple[Pending, ...] = ()


class StreamingReceiver(nn.Module):
    """Feeds a Kalman receiver one space-time block at a time, iterating within each.

    With a `lag`, call t returns block t − `lag`, smoothed with the blocks up to t. The first `lag`
    calls return no block, and `finish` returns those that are left.
    The grid's pilot pattern repeats after its last block, and the channel is tracked on.
    Gradients flow through the state, so run under `torch.no_grad()` to keep memory constant.
    """

    bit_mask: Tensor

    def __init__(self, receiver: nn.Module, lag: int = 0):
        super().__init__()
        if (
            not isinstance(receiver, KalmanReceiver)
            or type(receiver).adapt is not KalmanReceiver.adapt
            or receiver.decoder
        ):
            raise InputError(
                "a stream needs a Kalman receiver with a fixed prior and no decoder, such as ep; "
                "for the others, take whole frames with ContinuousReceiver"
            )
        if not 0 <= lag <= 1024:
            raise InputError(f"lag must be 0 to 1024 blocks, got {lag}")
        is_causal = receiver.schedule == "forward" and lag == 0 and receiver.estimator.timing is None
        if receiver.grid.differential or not (is_causal or is_smoother(receiver)):
            raise InputError("a stream needs coherent QAM and the Kalman core, with no timing search")
        self.receiver, self.lag = receiver, lag
        self.register_buffer(
            "bit_mask", receiver.grid.bit_mask().to(receiver.detector.used.device), persistent=False
        )

    @accepts_arrays
    @full_precision()
    def forward(
        self, y: Tensor, noise_var: Tensor | float, state: StreamState | None = None
    ) -> tuple[Reception, StreamState]:
        """Receive `y` [stream, rx, slot, tone], given the last call's state or None to start."""
        loop, detector, grid = self.receiver, self.receiver.detector, self.receiver.grid
        check_samples(y, [grid.num_rx, grid.num_slots, grid.num_tones])
        model = loop.estimator.model()
        predicted, t, pending = state or StreamState(Gaussian(model.initial_mean, model.initial_cov), 0)
        streams = len(predicted.mean) // (loop.estimator.bands.count * loop.estimator.streams)
        if state is not None and streams != len(y):
            raise InputError(f"the state is for {streams} streams, and y has {len(y)}")
        pilots = detector.to_blocks(from_pairs(detector.pilots)[None])[:, t : t + 1]
        y = y.to(pilots.dtype) * detector.ours[t]
        seen = Observation(
            y.unsqueeze(1), noise_column(noise_levels(noise_var, y)), pilots, detector.data[t : t + 1]
        )

        evidence, posterior = loop.filter_block(seen, predicted, loop.iterations, *[t] * detector.is_mixed)
        pending = (*pending, Pending(seen, evidence, predicted, t))
        if len(pending) <= self.lag:
            found = self._no_block(seen)
        else:
            found = self._result(pending[0], posterior) if self.lag == 0 else self._smoothed(pending)
            pending = pending[1:]
        return found, StreamState(loop.advance(model, posterior), (t + 1) % grid.num_blocks, pending)

    @full_precision()
    def finish(self, state: StreamState) -> list[Reception]:
        """The blocks that `state` still holds back, in order."""
        return [self._smoothed(state.pending[first:]) for first in range(len(state.pending))]

    def _smoothed(self, window: tuple[Pending, ...]) -> Reception:
        """The first block of `window`, given them all."""
        estimator, streams = self.receiver.estimator, len(window[0].seen.y)
        parts = zip(*(block.evidence for block in window))
        joined = Evidence(
            *(torch.cat([x.expand(streams, -1, -1, -1, -1) for x in part], dim=1) for part in parts)
        )
        channel, cov, mean, _ = estimator(starting_from(estimator.model(), window[0].predicted), joined)
        return self._result(window[0], Posterior(channel[:, :1], cov[:, :1], mean[:, :1], None))

    def _result(self, block: Pending, posterior: Posterior) -> Reception:
        loop = self.receiver
        view = loop.view(block.seen.noise, block.evidence, posterior)
        llr = loop.detect_block(
            block.seen, view, with_llr=True, block=block.block if loop.detector.is_mixed else None
        ).llr
        assert llr is not None
        bits = llr[:, :, :, 0].permute(2, 3, 1, 0)[:, self.bit_mask[block.block]]
        return loop.reception(bits, posterior.channel, loop.estimator.variance(posterior))

    def _no_block(self, seen: Observation) -> Reception:
        grid = self.receiver.grid
        channel = seen.y.new_zeros(len(seen.y), grid.num_rx, grid.num_tx, 0, grid.num_tones)
        return Reception(channel.real.new_zeros(len(seen.y), 0), channel, channel.real)
