"""The receiver of one shape of grants: a first try from the pilots, and the loop for slots that fail it.

Code-division ports are estimated jointly on up to 6 resource blocks, with one DMRS symbol, and wherever two
ports differ only over time. The loop then works in bands of 6 resource blocks, or 4 with more than four
layers, to bound the cost.
"""

import copy
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from kalmannet_ofdm._base.tensors import has_values
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.crosstalk import needs_joint_estimate
from kalmannet_ofdm.nr.decoder import Control, Progress, SlotDecoder
from kalmannet_ofdm.nr.dmrs import FEWEST_PILOTS, holds_signal
from kalmannet_ofdm.nr.effort import Effort
from kalmannet_ofdm.nr.estimate import Estimate
from kalmannet_ofdm.nr.first_try import FirstTry, detector_for
from kalmannet_ofdm.phy.fec.ldpc import COLUMNS
from kalmannet_ofdm.phy.fec.transport import shared
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.nr.allocation import Codeword, Shape, cut
from kalmannet_ofdm.phy.nr.codewords import CodewordCode
from kalmannet_ofdm.receivers.baselines.oracles import Oracle
from kalmannet_ofdm.receivers.blocks import frames_at_a_time
from kalmannet_ofdm.receivers.loading import load_receiver
from kalmannet_ofdm.simulation.scenario import Scenario

TURNS = 4  # make five calls of the decoder, which divide its 20 iterations


class GrantResult(NamedTuple):
    """What a slot holds for one grant. The first axis is the batch.

    Attributes:
        bits, passed: the transport block [batch, bit], and whether it passes its CRC.
        present: whether it passed, or its DMRS stands out. About 1 slot of noise in 1000 counts as sent. On
            one or two resource blocks, a transport block that fails often counts as absent.
        soft_bits: [batch, code block, bit]; pass it as `harq` with the transport block's next transmission.
            Zeros start a new one.
        snr_db: of a data cell on one antenna, with the grant's layers together. On a few resource blocks,
            echoes count as noise above about 20 dB.
        timing_s: how late the strongest path arrives.
        carrier_offset_hz: how much too high it arrives; 0 with a single DMRS position.
        control: `bits` and `passed` of each of `ack`, `csi1` and `csi2` that is sent. Under 12 bits there is
            no CRC, and `passed` means a probability over 99 %.
    """

    bits: Tensor  # uint8
    passed: Tensor  # bool
    present: Tensor  # bool
    soft_bits: Tensor
    snr_db: Tensor
    timing_s: Tensor
    carrier_offset_hz: Tensor
    control: dict[str, Control]


class Chain:
    """All that is built once for a `shape`. The loop is built when a slot first needs it."""

    def __init__(self, shape: Shape, pilots: Tensor, num_rx: int, effort: Effort):
        self.shape, self.effort, self.pilots, self.num_rx = shape, effort, pilots, num_rx
        self.positions, self.first_try = shape.positions(), FirstTry(shape)
        self.loop: Any = None
        self.place: tuple[Any, ...] = ()
        self.codes: dict[int, tuple[Any, CodewordCode]] = {}

    @functools.cached_property
    def grid(self) -> Grid:
        return self.shape.grid(self.pilots, self.num_rx)

    def build_loop(self, decoder: Any, dtype: torch.dtype) -> Any:
        """The loop, which runs `decoder` if the effort is `turbo`."""
        grid, effort = self.grid, self.effort
        assert effort.receiver is not None
        auto: dict[str, Any] = {"iterations": TURNS}
        if needs_joint_estimate(grid, Scenario(grid=grid).build_prior()):
            # Narrow bands keep a joint estimate affordable.
            auto.update(streams_apart=False, band=72 if grid.num_tx <= 4 else 48)
        parts = {"decoder": decoder} if effort.turbo else {}
        if any(user.is_spread for user in self.shape.users):
            parts["detector"] = detector_for(self.shape)
        scenario = Scenario(grid=grid, coding=effort.coding, receivers={"auto": auto})
        loop = load_receiver(effort.receiver, scenario, dtype=dtype, **{**parts, **effort.options})
        if isinstance(loop, Oracle):
            raise InputError(f"{effort.receiver} is an oracle, and this receiver is not given the truth")
        self.loop = loop
        self.iterations_a_turn()
        return loop

    def iterations_a_turn(self) -> int:
        turns = getattr(self.loop, "iterations", 0) if self.effort.turbo else 0
        return shared(self.effort.coding.iterations, turns + 1)

    def __call__(
        self,
        y: Tensor,
        noise: Tensor | None,
        pilots: Tensor,
        codewords: Sequence[Codeword],
        harq: Sequence[Tensor | None],
        channel: Tensor | None = None,
    ) -> list[GrantResult]:
        """Receive checked samples y [frame, rx, symbol, tone], in the precision that is wanted.

        `noise` has the axes of y and `pilots` is [frame or 1, layer, symbol, tone]; axes of 1 broadcast.
        A known `channel` [frame, rx, layer, symbol, tone] takes the place of every estimate.
        """
        self._move(y)
        codes, earlier = zip(*(self._code_of(i, *user) for i, user in enumerate(zip(codewords, harq))))
        peak = torch.view_as_real(y).flatten(1).abs().amax(dim=1).clamp(min=torch.finfo(y.dtype).tiny)
        unit, effort = y * peak.reciprocal().view(-1, 1, 1, 1), self.effort
        if torch.jit.is_tracing():
            raise InputError(
                "torch.jit.trace would freeze where the decoder stops; use the receiver's export"
            )
        estimates = self.first_try.estimate(unit, pilots)
        calls = min(TURNS + 1, effort.coding.iterations) if effort.turbo else 1
        decoder = SlotDecoder(codes, shared(effort.coding.iterations, calls), earlier)
        found: list[Progress] | None = None
        if channel is not None and noise is not None:
            found = self.first_try.told(y, channel, noise, decoder, calls)
        elif effort.receiver is None or (effort.first_try and has_values(y)):
            found = self.first_try(unit, estimates, decoder, calls)
        if effort.receiver is not None and channel is None:
            found = self._with_loop(y, noise, pilots, codes, earlier, found)
        assert found is not None
        results = list(map(_result, codewords, found, estimates))
        if y.is_cpu and has_values(y):
            self._warn_of_other_dmrs(
                unit, None if noise is None else noise / peak.view(-1, 1, 1, 1) ** 2, pilots, results
            )
        return results

    def _move(self, y: Tensor) -> None:
        if self.place != (y.device, y.real.dtype):
            self.place = y.device, y.real.dtype
            self.codes = {}
            with torch.inference_mode(False):
                for module in filter(None, [self.first_try, self.loop]):
                    module.to(*self.place)

    def _code(self, user: int, codeword: Codeword, columns: int) -> CodewordCode:
        """Each user's last code is kept, since the next slot's is often the same."""
        if (last := self.codes.get(user)) and last[0] == (codeword, columns):
            return last[1]
        coding = self.effort.coding
        rule: dict[str, Any] = {"layered": coding.schedule == "layered", "offset": coding.min_sum_offset}
        with torch.inference_mode(False):
            code = CodewordCode(codeword, self.positions[user], columns=columns, **rule).to(*self.place)
        self.codes[user] = (codeword, columns), code
        return code

    def _code_of(
        self, user: int, codeword: Codeword, harq: Tensor | None
    ) -> tuple[CodewordCode, Tensor | None]:
        """A user's code, wide enough for its earlier soft bits, and those as it takes them."""
        if harq is None:
            return self._code(user, codeword, 0), None
        words = torch.constant_pad_nd(harq.unflatten(2, (-1, codeword.plan.lifting)), [0, 0, 2, 0])
        columns = words.shape[2]
        if words.is_cpu:
            reached = words.any(dim=3).flatten(0, 1).any(dim=0).nonzero()
            columns = int(reached[-1]) + 1 if len(reached) else 0
        code = self._code(user, codeword, columns)
        return code, words[:, :, : code.block.blocks.code.num_columns]

    def _with_loop(
        self,
        y: Tensor,
        noise: Tensor | None,
        pilots: Tensor,
        codes: Sequence[CodewordCode],
        earlier: Sequence[Tensor | None],
        found: list[Progress] | None,
    ) -> list[Progress]:
        """The loop's progress on the frames that `found` leaves open, and that itself on the others."""
        frames = torch.arange(len(y), device=y.device)
        if found is not None:
            frames = frames[~torch.stack([user.is_done() for user in found]).all(dim=0)]
            if len(frames) == 0:
                return found
        if self.loop is None:
            self.prepare_loop(y)
        scale, parts = self.grid.num_tx**-0.5, []  # the loop's streams share unit power
        for chunk in frames.split(frames_at_a_time(self.grid) if y.is_cpu else len(y)):
            given, before, start = tree_map(
                functools.partial(_of_frames, chunk), ((y, noise, pilots), earlier, found)
            )
            for user in start or ():
                # Known code blocks stay. The messages of the others came from a worse estimate.
                user.state[:, :, : -user.posterior.shape[2]] = 0
            decoder = SlotDecoder(codes, self.iterations_a_turn(), before, start)
            inputs = given[0] * scale, None if noise is None else given[1] * scale**2, given[2] * scale
            if self.effort.turbo:
                # A copy that shares every other part, so that no call leaves anything behind.
                loop = copy.copy(self.loop)
                loop._modules = {**loop._modules, "decoder": decoder}
                parts.append(loop.decode(*inputs).messages)
            else:
                parts.append(decoder.advance(self.loop(*inputs).llr, None))
        later = parts[0] if len(parts) == 1 else tree_map(lambda *x: torch.cat(x), *parts)
        if len(frames) == len(y):
            return later
        return tree_map(lambda old, new: old.index_copy(0, frames, new), found, later)

    def prepare_loop(self, y: Tensor) -> None:
        with torch.inference_mode(False):
            self.build_loop(SlotDecoder([], 1, []), y.real.dtype).to(y.device)

    def _warn_of_other_dmrs(
        self, y: Tensor, noise: Tensor | None, pilots: Tensor, results: list[GrantResult]
    ) -> None:
        each = zip(self.shape.users, self.first_try.estimators, self.first_try.by_user(pilots), results)
        for user, estimator, own, result in each:
            # Beside a port of the same CDM group, the signal on its cells may be that one's.
            is_beside = estimator.is_shared and any(other.passed.any() for other in results)
            if result.passed.any() or is_beside or estimator.count < FEWEST_PILOTS:
                continue
            tones, z = cut(user.tones), estimator.least_squares(y, own)
            mask = torch.from_numpy(self.shape.dmrs.mask(*y.shape[2:])) & ~pilots.flatten(0, 1).any(dim=0)
            is_other = holds_signal(
                z * self.shape.dmrs.groups**0.5, y[..., tones][:, :, mask[:, tones]], noise
            )
            if (is_other & ~result.present).float().mean() > 0.5:
                warnings.warn(
                    "no block passed its CRC, and the DMRS do not fit the samples: check the slot number, "
                    "the scrambling ids and the first resource block, unless the signal is far below "
                    "the interference",
                    stacklevel=2,
                )


def _of_frames(frames: Tensor, x: Tensor | None) -> Tensor | None:
    return x if x is None or len(x) == 1 else x.index_select(0, frames)


def _result(codeword: Codeword, found: Progress, estimate: Estimate) -> GrantResult:
    unreached = COLUMNS[codeword.plan.graph] - found.soft_bits.shape[2]
    soft_bits = torch.constant_pad_nd(found.soft_bits[:, :, 2:], [0, 0, 0, unreached]).flatten(2)
    bits, passed = found.block
    return GrantResult(bits, passed, estimate.present | passed, soft_bits, *estimate[-3:], found.control)  # type: ignore[call-arg]
