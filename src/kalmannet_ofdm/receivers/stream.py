"""The forward-only schedule as a stream: one block in, its LLRs out, in constant memory."""

from typing import NamedTuple

from torch import Tensor, nn

from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.kalman import Gaussian
from kalmannet_ofdm.phy.detection.observation import Observation, check_samples, noise_column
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

    def __init__(self, receiver: nn.Module):
        super().__init__()
        if not isinstance(receiver, KalmanReceiver) or receiver.schedule != "forward":
            raise InputError(
                "a stream needs a single-user receiver with the forward schedule, such as em-forward"
            )
        if receiver.grid.differential:
            raise InputError("a stream needs coherent QAM")
        self.receiver = receiver

    def forward(
        self, y: Tensor, noise_var: Tensor | float, state: StreamState | None = None
    ) -> tuple[Reception, StreamState]:
        """Receive `y` [stream, rx, slot, tone], given the last call's state or None to start."""
        loop, detector, grid = self.receiver, self.receiver.detector, self.receiver.grid
        check_samples(y, [grid.num_rx, grid.num_slots, grid.num_tones])
        model = loop.estimator.model()
        predicted, t = state or StreamState(Gaussian(model.initial_mean, model.initial_cov), 0)
        if state is not None and len(predicted.mean) != len(y):
            raise InputError(f"the state is for {len(predicted.mean)} streams, and y has {len(y)}")
        pilots = detector.to_blocks(from_pairs(detector.pilots)[None])[:, t : t + 1]
        y = y.to(pilots.dtype)
        seen = Observation(y.unsqueeze(1), noise_column(noise_var, y), pilots, detector.data[t : t + 1])

        evidence, posterior = loop.filter_block(seen, predicted, loop.iterations)
        llr = loop.detect(seen, loop.view(seen.noise, evidence, posterior), None, True).llr
        assert llr is not None
        bits = llr[:, :, :, 0].permute(2, 3, 1, 0)[:, seen.data.flatten() > 0].flatten(1)
        result = loop.reception(bits, posterior.channel, loop.estimator.variance(posterior))
        return result, StreamState(loop.advance(model, posterior), (t + 1) % grid.num_blocks)
