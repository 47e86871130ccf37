"""The simulator: transmitter, channel, impairments and noise."""

import math

import torch
from torch import Tensor

from kalmannet_ofdm._base.memory import require_memory
from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.tensors import phasor
from kalmannet_ofdm.channels.hardware import Hardware
from kalmannet_ofdm.channels.impairments import Impairments
from kalmannet_ofdm.channels.protocol import ChannelModel
from kalmannet_ofdm.channels.recordings import Replay
from kalmannet_ofdm.channels.sionna_models import SionnaChannel
from kalmannet_ofdm.channels.tapped import GaussMarkov, TappedChannel
from kalmannet_ofdm.channels.varying import DoublySelective
from kalmannet_ofdm.channels.winner import Winner
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.fec.codecs import make_codec
from kalmannet_ofdm.phy.fec.coding import Coding
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.ofdm import through_taps
from kalmannet_ofdm.phy.transmitter import Transmitter
from kalmannet_ofdm.simulation.frames import Frames

MAX_SIMULATED_VALUES = 1 << 29


def varies_within_symbol(channel: object) -> bool:
    return isinstance(channel, DoublySelective) or (isinstance(channel, Winner) and channel.within_symbol)


def channel_users(channel: object) -> int:
    """How many users share the transmit antennas, by the channel model."""
    return len(channel.users) if isinstance(channel, SionnaChannel) else 1


class Simulator(torch.nn.Module):
    """Transmitter, channel, impairments and noise, on the module's device."""

    owner: Tensor

    def __init__(
        self,
        grid: Grid,
        channel: ChannelModel,
        impairments: Impairments | None,
        coding: Coding | None,
        time_domain: bool,
        hardware: Hardware | None = None,
    ):
        super().__init__()
        self.grid, self.channel, self.impairments = grid, channel, impairments
        if hardware is not None and isinstance(channel, GaussMarkov | Replay):
            # These say nothing of the time between two symbols.
            hardware = hardware.replace(within_symbol=False)
        self.time_domain, self.hardware = time_domain, hardware
        self.num_bits = grid.num_bits
        self.transmitter = Transmitter(grid)
        self.codec = None if coding is None else make_codec(grid, coding)
        owner = torch.zeros(len(grid.user_tones()), grid.num_tones)
        for user, tones in enumerate(grid.user_tones()):
            owner[user, tones] = 1
        self.register_buffer("owner", owner, persistent=False)

    def forward(self, num_frames: int, snr_db: Tensor | float, random: Random) -> Frames:
        grid = self.grid
        most = MAX_SIMULATED_VALUES // (grid.num_rx * grid.num_tx * grid.num_ofdm_symbols * grid.num_tones)
        if not 1 <= num_frames <= most:
            raise InputError(
                f"the number of frames must be 1 to {most} at a time on this grid, got {num_frames}"
            )
        oversampling = 0 if self.hardware is None else self.hardware.size(grid) // grid.num_tones
        self.check_memory(num_frames, random.device, "simulating", 32 + 64 * oversampling)
        message = None if self.codec is None else random.bits(num_frames, self.codec.num_message_bits)
        bits = (
            random.bits(num_frames, self.num_bits)
            if self.codec is None or message is None
            else self.codec.encode(message)
        )
        sent = self.transmitter(bits)
        taps, channels = None, []
        if isinstance(self.channel, DoublySelective | Winner) and varies_within_symbol(self.channel):
            taps = self.channel.varying(grid, num_frames, random)
            channel, y = taps.mean_response(), taps.act_on(sent)
        elif len(self.owner) == 1:
            channel, y = self._propagate(sent, random)
            channels = [channel]
        else:
            users = [self._propagate(sent * tones, random) for tones in self.owner]
            channels = [h for h, _ in users]
            channel, y = self._side_by_side(channels), torch.stack([part for _, part in users]).sum(dim=0)

        snr = torch.as_tensor(snr_db, dtype=torch.float32, device=random.device)
        reported = (10 ** (-snr / 10)).expand(num_frames)
        true = reported.unsqueeze(1)
        if self.impairments is not None:
            true_factor, reported_factor = self.impairments.noise_factors(grid, num_frames, random)
            true, reported = true * true_factor, reported * reported_factor
        noise = true.sqrt()[:, None, None] * random.complex_normal(*y.shape)
        local = None if self.impairments is None else self.impairments.local_factors(grid, num_frames, random)
        if local is not None:
            noise, true = noise * local.sqrt(), true[:, None, None] * local
        if self.impairments is not None and self.impairments.other_cell_db is not None:
            power = 10 ** ((self.impairments.other_cell_db - snr) / 10)
            noise = noise + power.sqrt().view(-1, 1, 1, 1) * self._other_cell(num_frames, random)
            true = true + power.view(-1, *[1] * (true.dim() - 1))
        # The radios draw last, so that a seed gives the same bits, channel and noise whatever they are.
        if self.hardware is None:
            y = y + noise
        else:
            y, channel = self._through(self.hardware, sent, channels, noise, random)
        frames = Frames(y, reported.contiguous(), channel, bits, message, true, taps)
        return frames if self.impairments is None else self._coloured(self.impairments, frames, sent, random)

    def _coloured(self, impairments: Impairments, frames: Frames, sent: Tensor, random: Random) -> Frames:
        """`frames` with the transmitter's noise, and then through the receiver's filter."""
        if impairments.evm_db is None and not impairments.passband_db:
            return frames
        y, channel, true = frames.y, frames.channel, frames.true_noise_var
        true = true if true.dim() == 4 else true[:, None, None]
        if impairments.evm_db is not None:
            noise, variance = impairments.transmitter_noise(channel, sent.unsqueeze(1) != 0, random)
            y, true = y + noise, true + variance
        gain = impairments.passband(self.grid, len(y), random)
        return frames._replace(y=y * gain, channel=channel * gain.unsqueeze(2), true_noise_var=true * gain**2)

    def _through(
        self, hardware: Hardware, sent: Tensor, channels: list[Tensor], noise: Tensor, random: Random
    ) -> tuple[Tensor, Tensor]:
        """The received grid and the true channel, sample by sample."""
        grid = self.grid
        radios = hardware.transmitters(grid, channel_users(self.channel))
        if grid.users is None:
            users = zip(radios, sent.chunk(len(radios), dim=1), channels[0].chunk(len(radios), dim=2))
            y, channels = hardware.send(grid, list(users), noise, random)
            return y, torch.cat(channels, dim=2)
        users = zip(radios, (sent * tones for tones in self.owner), channels)
        y, channels = hardware.send(grid, list(users), noise, random)
        return y, self._side_by_side(channels)

    def _side_by_side(self, channels: list[Tensor]) -> Tensor:
        """Each user's channel on its own tones."""
        return torch.stack([h * tones for h, tones in zip(channels, self.owner)]).sum(dim=0)

    def check_memory(self, num_frames: int, device: torch.device, job: str, cell_bytes: int = 32) -> None:
        """Refuse a `job` that takes `cell_bytes` for each link, symbol and tone, if that cannot fit."""
        grid = self.grid
        sizes = (num_frames, grid.num_rx * grid.num_tx, grid.num_ofdm_symbols, grid.num_tones)
        what = "{} frames of {} links × {} symbols × {} tones".format(*sizes)
        remedy = "take fewer frames at a time" if num_frames > 1 else "use a smaller grid"
        require_memory(cell_bytes * math.prod(sizes), device, f"{job} {what}", remedy)

    def _other_cell(self, num_frames: int, random: Random) -> Tensor:
        channel = self.channel.sample(self.grid, num_frames, random)[:, :, 0]
        return channel * phasor(torch.pi / 2 * (0.5 + random.integers(4, num_frames, 1, *channel.shape[2:])))

    def _propagate(self, sent: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """One user's true channel and noiseless received grid."""
        grid, model, frames = self.grid, self.channel, len(sent)
        if self.time_domain and isinstance(model, TappedChannel):
            taps = model.taps(grid, frames, random)
            channel = model.response(grid, taps)
            taps[..., 0, :] += model.line_of_sight()
            y = through_taps(sent, taps, grid.prefix_samples())
        else:
            channel = model.sample(grid, frames, random)
            y = (channel * sent.unsqueeze(1)).sum(dim=2)
        if self.impairments is None:
            return channel, y
        offsets = self.impairments.offsets(grid, frames, random)
        return channel * offsets, y * offsets[:, 0]
