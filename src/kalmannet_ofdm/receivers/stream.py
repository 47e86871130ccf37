"""The forward-only schedule as a stream: one block in, its LLRs out, in constant memory."""

from typing import NamedTuple

from torch import Tensor, nn

from kalmannet_ofdm._arrays import accepts_arrays
from kalmannet_ofdm._precision import full_precision
from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.kalman import Gaussian
from kalmannet_ofdm.phy.detection.observation import Observation, check_samples, noise_column, noise_levels
from kalmannet_ofdm.receivers.base import Reception
from kalmannet_ofdm.receivers.loop import KalmanReceiver


class StreamState(NamedTuple):
    """All that a stream carries from one block to the next."""

    predicted: Gaussian  # the channel's states at the next block
    block: int  # that block's place in the grid's pilot pattern


class StreamingReceiver(nn.Module):
    """Feeds a receiver with the `forward` schedule one space-time block at a time.

    The grid's pilot pattern repeats after its last block, and the channel is tracked on.
    Gradients flow through the state, so run under `torch.no_grad()` to keep memory constant.
    """

    bit_mask: Tensor

    def __init__(self, receiver: nn.Module):
        super().__init__()
        if not isinstance(receiver, KalmanReceiver) or receiver.schedule != "forward":
            raise InputError("a stream needs a receiver with the forward schedule, such as em-forward")
        if receiver.grid.differential or receiver.estimator.timing is not None:
            raise InputError("a stream needs coherent QAM, and no timing search")
        self.receiver = receiver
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
        predicted, t = state or StreamState(Gaussian(model.initial_mean, model.initial_cov), 0)
        streams = len(predicted.mean) // loop.estimator.bands.count
        if state is not None and streams != len(y):
            raise InputError(f"the state is for {streams} streams, and y has {len(y)}")
        pilots = detector.to_blocks(from_pairs(detector.pilots)[None])[:, t : t + 1]
        y = y.to(pilots.dtype) * detector.ours[t]
        seen = Observation(
            y.unsqueeze(1), noise_column(noise_levels(noise_var, y)), pilots, detector.data[t : t + 1]
        )

        block = (t,) if detector.is_mixed else ()
        evidence, posterior = loop.filter_block(seen, predicted, loop.iterations, *block)
        view = loop.view(seen.noise, evidence, posterior)
        llr = loop.detect_block(seen, view, with_llr=True, block=t if block else None).llr
        assert llr is not None
        bits = llr[:, :, :, 0].permute(2, 3, 1, 0)[:, self.bit_mask[t]]
        result = loop.reception(bits, posterior.channel, loop.estimator.variance(posterior))
        return result, StreamState(loop.advance(model, posterior), (t + 1) % grid.num_blocks)
