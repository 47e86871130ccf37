"""What a real radio adds to a channel. Each frame draws its own values, uniformly."""

from collections.abc import Callable
from typing import Annotated, Any

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, model_serializer
from torch import Tensor

from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.settings import Range, Settings
from kalmannet_ofdm._base.tensors import abs2, phasor
from kalmannet_ofdm.phy.grid import Grid


class Impairments(Settings):
    """Attributes:
    timing_offset_s: a delay within ± this value; part of the true channel.
    carrier_offset: within ± this fraction of the spacing, as a phase ramp over symbols;
        part of the true channel.
    interference_probability: the chance that a frame has narrowband Gaussian interference,
        on the tones within `interference_reach` of a centre, `interference_db` above the noise.
    other_cell_db: a user of another cell sends QPSK on every cell, through a channel of its own drawn
        like the first transmit antenna's, and arrives this far above the noise on average.
    burst_probability: the chance that one symbol of a frame has further noise, `burst_db` above the rest.
    antenna_probability: the chance that one antenna's noise is `antenna_db` above the others'.
    passband_db: the receiver's filter tilts and bends the band by up to this, from its highest point to its
        lowest. It colours the noise, and is part of the true channel.
    evm_db: the transmitter adds Gaussian noise at this level over its signal; a value or a range.
    noise_error_db: `noise_var` is reported wrong by up to ± this value.
    """

    timing_offset_s: NonNegativeFloat = 0.0
    carrier_offset: NonNegativeFloat = 0.0
    interference_probability: Annotated[float, Field(ge=0, le=1)] = 0.0
    interference_reach: NonNegativeInt = 3
    interference_db: Range = (10.0, 20.0)
    other_cell_db: Annotated[float, Field(ge=-100, le=100)] | None = None
    burst_probability: Annotated[float, Field(ge=0, le=1)] = 0.0
    burst_db: Range = (10.0, 40.0)
    antenna_probability: Annotated[float, Field(ge=0, le=1)] = 0.0
    antenna_db: Range = (5.0, 30.0)
    passband_db: Annotated[float, Field(ge=0, le=100)] = 0.0
    evm_db: Range | None = None
    noise_error_db: NonNegativeFloat = 0.0

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """Older releases refuse these keys, and can read all that is stored without them."""
        switches = {
            "burst": self.burst_probability,
            "antenna": self.antenna_probability,
            "passband": self.passband_db,
            "evm": self.evm_db,
        }
        unused = tuple(name for name, is_on in switches.items() if not is_on)
        return {key: value for key, value in dump(self).items() if not key.startswith(unused)}

    def offsets(self, grid: Grid, num_frames: int, random: Random) -> Tensor:
        """The factor on the channel, complex64 [frame, 1, 1, symbol, tone]."""
        delay = self.timing_offset_s * random.uniform(num_frames, 1, low=-1)
        shift_hz = self.carrier_offset * grid.subcarrier_spacing_hz * random.uniform(num_frames, 1, 1, low=-1)
        times = torch.arange(grid.num_ofdm_symbols, device=random.device)[:, None] * grid.symbol_duration
        return (phasor(2 * torch.pi * shift_hz * times) * grid.delay_response(delay).mT)[:, None, None]

    def noise_factors(self, grid: Grid, num_frames: int, random: Random) -> tuple[Tensor, Tensor]:
        """Factors on the thermal noise: the true one [frame, tone] and the reported one [frame]."""
        tones = torch.arange(grid.num_tones, device=random.device)
        near = (tones - random.integers(grid.num_tones, num_frames, 1)).abs() <= self.interference_reach
        present = random.uniform(num_frames, 1) < self.interference_probability
        level_db = random.uniform(num_frames, 1, low=self.interference_db[0], high=self.interference_db[1])
        error_db = self.noise_error_db * random.uniform(num_frames, low=-1)
        return 1 + (near & present) * 10 ** (level_db / 10), 10 ** (error_db / 10)

    def local_factors(self, grid: Grid, num_frames: int, random: Random) -> Tensor | None:
        """Further factors on the true noise, [frame, rx, symbol, 1]; None without bursts and bad antennas."""
        if not (self.burst_probability or self.antenna_probability):
            return None

        def one_of(count: int, probability: float, range_db: tuple[float, float]) -> Tensor:
            hit = torch.arange(count, device=random.device) == random.integers(count, num_frames, 1)
            level_db = random.uniform(num_frames, 1, low=range_db[0], high=range_db[1])
            return 1 + (hit & (random.uniform(num_frames, 1) < probability)) * 10 ** (level_db / 10)

        bursts = one_of(grid.num_ofdm_symbols, self.burst_probability, self.burst_db)
        antennas = one_of(grid.num_rx, self.antenna_probability, self.antenna_db)
        return antennas[:, :, None, None] * bursts[:, None, :, None]

    def passband(self, grid: Grid, num_frames: int, random: Random) -> Tensor:
        """The filter's amplitude [frame, 1, 1, tone], of unit mean power: in dB, a parabola over the band."""
        place = torch.linspace(-1, 1, grid.num_tones, device=random.device)
        angle = random.angle(num_frames, 1)
        shape = angle.cos() * place - 2 * angle.sin().abs() * place.square()
        span = (shape.amax(dim=1, keepdim=True) - shape.amin(dim=1, keepdim=True)).clamp(min=1e-9)
        power = 10 ** (shape / span * self.passband_db * random.uniform(num_frames, 1) / 10)
        return (power / power.mean(dim=1, keepdim=True)).sqrt()[:, None, None]

    def transmitter_noise(self, channel: Tensor, is_sent: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """What arrives of `evm_db` through `channel`, and its variance, both [frame, rx, symbol, tone]."""
        assert self.evm_db is not None
        frames, _, antennas = channel.shape[:3]
        level_db = random.uniform(frames, 1, 1, 1, 1, low=self.evm_db[0], high=self.evm_db[1])
        path = channel * is_sent * (10 ** (level_db / 10) / antennas).sqrt()
        return (path * random.complex_normal(frames, 1, *channel.shape[2:])).sum(dim=2), abs2(path).sum(dim=2)
