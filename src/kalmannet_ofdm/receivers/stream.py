"""A stream: one block in, and its LLRs out at once or after a fixed lag, in constant memory."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.arrays import accepts_arrays
from kalmannet_ofdm._base.precision import full_precision
from kalmannet_ofdm._base.tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import Evidence
from kalmannet_ofdm.estimation.memory import in_unit, starting_from
from kalmannet_ofdm.estimation.protocol import Posterior
from kalmannet_ofdm.kalman import Gaussian, StateSpace
from kalmannet_ofdm.phy.detection.observation import (
    Observation,
    antenna_scales,
    check_samples,
    noise_by_block,
    noise_levels,
    select_block,
    with_noise,
)
from kalmannet_ofdm.receivers.base import Reception, required_noise, rescaled
from kalmannet_ofdm.receivers.continuous import ContinuousReceiver, unit_of, with_lasting_channel
from kalmannet_ofdm.receivers.loop import KalmanReceiver
from kalmannet_ofdm.receivers.stream_state import (
    Adaptation,
    Followed,
    Frame,
    Pending,
    StreamState,
    Tuning,
    held_back,
)


class StreamingReceiver(nn.Module):
    """Feeds a Kalman receiver one space-time block at a time, iterating within each.

    With a `lag`, call t returns block t − `lag`, smoothed with the blocks up to t. The first `lag`
    calls return no block, and `finish` returns those that are left.
    The grid's pilot pattern repeats after its last block, and the channel is tracked on.
    A receiver that learns its prior or noise, such as `auto`, also runs its own loop on each frame that is
    complete, and on the first one as it fills. The blocks that follow are filtered under what it found.
    Gradients flow through the state, so run under `torch.no_grad()` to keep memory constant.

    That loop runs in each of the first eight calls, and in the 16th, 32nd and so on of the first frame. The
    tone network does not guard single blocks against interference, and radios are fitted to each alone.
    """

    bit_mask: Tensor

    def __init__(self, receiver: nn.Module, lag: int = 0):
        super().__init__()
        if not isinstance(receiver, KalmanReceiver) or receiver.decoder is not None:
            raise InputError("a stream needs a Kalman receiver with no decoder, such as em, ep or auto")
        if not isinstance(lag, Integral) or not 0 <= lag <= 1024:
            raise InputError(f"lag must be 0 to 1024 blocks, got {lag!r}")
        is_causal = receiver.schedule == "forward" and lag == 0
        if receiver.grid.differential or not (is_causal or receiver.keeps_states):
            raise InputError("a stream needs coherent QAM and the Kalman core")
        self.receiver: KalmanReceiver = with_lasting_channel(receiver, "a stream")
        self.lag: int = int(lag)
        self.num_blocks: int = receiver.grid.num_blocks
        may_learn = receiver.keeps_states and (receiver.learner is not None or not receiver._only_parts)
        self.frames: Any = ContinuousReceiver(self.receiver) if may_learn else None
        self.register_buffer(
            "bit_mask", receiver.grid.bit_mask().to(receiver.layout.used.device), persistent=False
        )

    @accepts_arrays
    @full_precision()
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    def forward(
        self,
        y: Tensor,
        noise_var: Tensor | float | None = None,
        state: StreamState | None = None,
        pilots: Tensor | None = None,
    ) -> tuple[Reception, StreamState]:
        """Receive `y` [stream, rx, slot, tone], given the last call's state or None to start.

        The result has `llr` [stream, bit] and `channel` [stream, rx, tx, slot, tone], in y's units.
        `noise_var` is shaped as for the receiver, and may be left out where that allows it. The ratios
        between its antennas should stay the same from call to call.
        `pilots` are this block's, [tx, slot, tone] or [stream, tx, slot, tone]; by default the grid's.
        """
        shape = self.receiver.layout.shape
        check_samples(y, [shape[0], self.receiver.layout.num_slots, shape[2]])
        y = self.receiver.layout.cast(y)
        noise: Tensor | None = None
        if noise_var is not None or not self.receiver.finds_levels:
            noise = noise_levels(required_noise(noise_var), y)
        is_first = state is None
        if state is None:
            model = self.receiver.estimator.basis.model()
            state = StreamState(Gaussian(model.initial_mean, model.initial_cov), 0, None, None)
        else:
            self._check(state, y.shape[0])

        after, posterior = self._step(
            y, noise, self._pilots(pilots, state.block, y.shape[0]), state, is_first
        )
        pending = held_back(after)
        if len(pending) <= self.lag:
            return self._no_block(y), after
        t = (state.block - self.lag) % self.num_blocks
        found = self._result(pending[0], t, posterior if self.lag == 0 else self._smoothed(pending))
        return found, StreamState(after.predicted, after.block, pending[1:], after.adaptation)

    @full_precision()
    def finish(self, state: StreamState | None) -> list[Reception]:
        """The blocks that `state` still holds back, in order."""
        return [] if state is None else self.remaining(state)

    def remaining(self, state: StreamState) -> list[Reception]:
        """`finish` without its decorator, which TorchScript cannot compile."""
        pending = held_back(state)
        first = state.block - len(pending)
        return [
            self._result(pending[i], (first + i) % self.num_blocks, self._smoothed(pending[i:]))
            for i in range(len(pending))
        ]

    def _check(self, state: StreamState, streams: int) -> None:
        rows = self.receiver.estimator.basis.bands.count * self.receiver.estimator.basis.streams
        if state.predicted.mean.shape[0] != rows * streams:
            raise InputError(
                f"the state is for {state.predicted.mean.shape[0] // rows} streams, and y has {streams}"
            )
        is_other_kind = self.frames is None if state.adaptation is not None else self.receiver._adapts_prior
        if is_other_kind or len(held_back(state)) > self.lag or state.block >= self.num_blocks:
            raise InputError("the state is that of a stream with another receiver or lag")

    def _pilots(self, given: Tensor | None, t: int, streams: int) -> Tensor:
        """Block t's, [stream or 1, tx, slot, tone]."""
        layout_pilots, slots = from_pairs(self.receiver.layout.pilots), self.receiver.layout.num_slots
        if given is None:
            return layout_pilots[None, :, t * slots : (t + 1) * slots]
        return self.receiver.layout.checked_pilots(given.to(layout_pilots), streams, t)

    def _step(
        self, y: Tensor, noise: Tensor | None, pilots: Tensor, state: StreamState, is_first: bool
    ) -> tuple[StreamState, Posterior]:
        """The state with block `y` pending too, and that block's filtered posterior."""
        if self.frames is not None:
            t, known = state.block, state.adaptation
            if known is not None:
                frame = Frame(_with_block(known.frame.y, y, t), _with_block(known.frame.pilots, pilots, t))
                # After eight blocks, only when their count has doubled, so that a long frame starts cheaply.
                is_learning = known.past is None and (t < 8 or t & (t + 1) == 0)
                if is_learning or t == self.num_blocks - 1:
                    return self._retuned(self._followed(frame, noise, known.past, t), state)
                tuning = known.tuning
                if noise is not None and not self.receiver.finds_levels:
                    tuning = _told(tuning.model, noise, tuning.unit)
                return self._filtered(y, pilots, tuning, state, Adaptation(tuning, frame, known.past))
            if is_first:
                own = from_pairs(self.receiver.layout.pilots).unsqueeze(0)
                frame = Frame(y.repeat(1, 1, self.num_blocks, 1), _with_block(own, pilots, 0))
                followed = self._followed(frame, noise, None, 0)
                # Hooks and parts that have left the first frame's statistics alone need no further frames.
                if followed.has_learnt or self.receiver.finds_levels:
                    return self._retuned(followed, state)
        assert noise is not None
        unit = torch.ones_like(y.real[:, :1, :1, :1])
        if noise.shape[1] > 1 and self.receiver.scales_antennas:
            unit = unit * antenna_scales(noise)
        tuning = _told(self.receiver.estimator.basis.model(), noise, unit.unsqueeze(1))
        return self._filtered(y, pilots, tuning, state, None)

    def _filtered(
        self, y: Tensor, pilots: Tensor, tuning: Tuning, state: StreamState, adaptation: Adaptation | None
    ) -> tuple[StreamState, Posterior]:
        t, turns = state.block, self.receiver.iterations
        y = y.unsqueeze(1) / tuning.unit * self.receiver.layout.ours[t]
        seen = self._observed(y, tuning.noise, self.receiver.layout.to_blocks(pilots), t)
        if self.receiver.radios.count > 0:
            cleaned, radios = self.receiver.radios.start(seen)
            first = self.receiver._start_block(seen, cleaned, radios, state.predicted, turns, self._place(t))
            last = self.receiver._turned(first)
            seen, evidence, posterior = last.seen, last.evidence, last.posterior
        elif self.receiver.layout.is_mixed:
            evidence, posterior = self.receiver.filter_block(seen, state.predicted, turns, t)
        else:
            evidence, posterior = self.receiver.filter_block(seen, state.predicted, turns)
        pending = held_back(state) + [_pending(seen, evidence, tuning, state.predicted)]
        predicted = self.receiver.advance(tuning.model, posterior)
        return StreamState(predicted, (t + 1) % self.num_blocks, pending, adaptation), posterior

    def _followed(self, frame: Frame, noise: Tensor | None, past: list[Tensor] | None, t: int) -> Followed:
        """The receiver's loop on `frame`, in which nothing is sent after block t."""
        if self.frames is None:
            raise InputError("this receiver learns nothing")
        else:
            seen, unit = self._so_far(frame, noise, t + 1)
            last, after = self.frames._follow(seen, unit, past)
            assumed = last.assumed
            has_learnt = assumed.model is not None or assumed.noise is not seen.noise
            model = self.receiver.model_of(self.receiver._continuing(assumed, last.task.past))
            # A burst has passed by the next block, and a jammer has not.
            tuning = Tuning(model, assumed.noise[:, : t + 1].amin(dim=1, keepdim=True), unit)
            adaptation = Adaptation(tuning, frame, after if t == self.num_blocks - 1 else past)
            has_learnt = has_learnt or self.receiver._adapts_prior
            return Followed(with_noise(last.seen, assumed.noise), last.evidence, adaptation, has_learnt)

    def _retuned(self, followed: Followed, state: StreamState) -> tuple[StreamState, Posterior]:
        """Filter anew, up to the state's block, what the loop has found."""
        t, tuning, (d, z) = state.block, followed.adaptation.tuning, followed.evidence
        predicted = Gaussian(tuning.model.initial_mean, tuning.model.initial_cov)
        # Blocks of earlier frames stay as they are.
        pending = held_back(state)[: max(len(held_back(state)) - t, 0)]
        posterior: Posterior | None = None
        for i in range(t + 1):
            evidence = Evidence(d[:, i : i + 1], z[:, i : i + 1])
            pending.append(_pending(select_block(followed.seen, i), evidence, tuning, predicted))
            latest = self.receiver.condition(predicted, evidence)
            predicted, posterior = self.receiver.advance(tuning.model, latest), latest
        assert posterior is not None
        after = StreamState(
            predicted, (t + 1) % self.num_blocks, pending[-self.lag - 1 :], followed.adaptation
        )
        return after, posterior

    def _so_far(self, frame: Frame, noise: Tensor | None, count: int) -> tuple[Observation, Tensor]:
        """A frame in which nothing is sent after the first `count` blocks, and its unit."""
        slots = self.receiver.layout.num_slots
        has_come = (torch.arange(frame.y.shape[2], device=frame.y.device) < count * slots).unsqueeze(1)
        level = None if noise is None else noise.amax(dim=2, keepdim=True)
        seen, scale = self.receiver.prepare(frame.y * has_come, level, frame.pilots * has_come)
        data = seen.data * has_come[::slots, None, None]
        return Observation(seen.y, seen.noise, seen.pilots, data), unit_of(seen, scale)

    def _observed(self, y: Tensor, noise: Tensor, pilots: Tensor, t: int) -> Observation:
        return Observation(y, noise, pilots, self.receiver.layout.data[t : t + 1])

    def _place(self, t: int) -> int | None:
        return t if self.receiver.layout.is_mixed else None

    def _smoothed(self, window: list[Pending]) -> Posterior:
        """The first block of `window` given them all, under its own tuning."""
        tuning = window[0].tuning
        parts = [in_unit(block.evidence, tuning.unit / block.tuning.unit) for block in window]
        joined = Evidence(
            torch.cat([part.precision for part in parts], 1),
            torch.cat([part.information for part in parts], 1),
        )
        channel, cov, mean, _ = self.receiver.estimator(tuning.model, joined)
        return Posterior(channel[:, :1], cov[:, :1], mean[:, :1], None)

    def _result(self, block: Pending, t: int, posterior: Posterior) -> Reception:
        seen = self._observed(block.y, block.tuning.noise, block.pilots, t)
        view = self.receiver.view(seen.noise, block.evidence, posterior)
        if self.receiver._refines_blocks:
            view = self.receiver.refine(seen, view, self.receiver.iterations)
        llr = self.receiver.detect_block(seen, view, with_llr=True, block=self._place(t)).llr
        assert llr is not None
        bits = llr[:, :, :, 0].permute(2, 3, 1, 0).flatten(1)[:, self.bit_mask[t].flatten()]
        found = self.receiver.reception(
            bits, posterior.channel, self.receiver._reported_variance(posterior, view)
        )
        return rescaled(found, block.tuning.unit[:, 0])

    def _no_block(self, y: Tensor) -> Reception:
        channel = y.new_zeros([y.shape[0], y.shape[1], self.receiver.layout.num_tx, 0, y.shape[3]])
        return Reception(channel.real.new_zeros([y.shape[0], 0]), channel, channel.real)


def _told(model: StateSpace, noise: Tensor, unit: Tensor) -> Tuning:
    """With a caller's `noise` [stream, rx, slot, tone], of samples that are divided by `unit`."""
    scaled = noise if unit.shape[2] == 1 else noise / unit[:, 0].square()
    return Tuning(model, noise_by_block(scaled, scaled.shape[2]), unit)


def _pending(seen: Observation, evidence: Evidence, tuning: Tuning, predicted: Gaussian) -> Pending:
    own = Tuning(starting_from(tuning.model, predicted), seen.noise, tuning.unit)
    return Pending(seen.y, seen.pilots, evidence, own)


def _with_block(frame: Tensor, block: Tensor, t: int) -> Tensor:
    """A copy, since the caller may go on from an earlier state again."""
    streams, slots = max(frame.shape[0], block.shape[0]), block.shape[2]
    wide = frame.expand(streams, -1, -1, -1).contiguous()
    return wide.slice_scatter(block.expand(streams, -1, -1, -1), 2, t * slots, (t + 1) * slots)
