"""A link that is simulated sample by sample, through the circuits at both its ends."""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, Any

import torch
from pydantic import BeforeValidator, Field, field_validator
from torch import Tensor

from kalmannet_ofdm._base.devices import constant
from kalmannet_ofdm._base.random import Random
from kalmannet_ofdm._base.settings import Settings
from kalmannet_ofdm._base.tensors import phasor
from kalmannet_ofdm.channels.circuits import Circuits, drawn
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.grid import Grid


def _one_or_each(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


class Hardware(Settings):
    """The radios of a link. With them tones leak into one another.

    Attributes:
        transmitter: what every user has, each drawing its own values; or a list with one entry a user.
            Users are those of the grid. Without any, they share the transmit antennas equally.
        fft_size: samples in a symbol, less its prefix; by default a power of two, at least twice the band.
        within_symbol: the channel moves within a symbol too, along a polynomial through its neighbours.
            That is a cubic through the seven nearest, true to −60 dB up to a Doppler of 5 % of the symbol
            rate.
    """

    transmitter: Annotated[
        Circuits | Annotated[tuple[Circuits, ...], Field(min_length=2)], BeforeValidator(_one_or_each)
    ] = Circuits()
    receiver: Circuits = Circuits()
    fft_size: Annotated[int, Field(ge=1, le=1 << 18)] | None = None
    within_symbol: bool = True

    @field_validator("transmitter", "receiver", mode="before")
    @classmethod
    def _ideal_if_empty(cls, value: Any) -> Any:
        return {} if value is None or value == [] else value

    def transmitters(self, grid: Grid, channel_users: int = 1) -> tuple[Circuits, ...]:
        """One for each user."""
        count = channel_users if grid.users is None else len(grid.users)
        if isinstance(self.transmitter, Circuits):
            return (self.transmitter,) * count
        given = len(self.transmitter)
        if given != count and (count > 1 or grid.users is not None):
            raise InputError(f"hardware.transmitter has {given} entries for {count} users")
        if grid.users is None and grid.num_tx % given:
            raise InputError(f"{given} transmitters cannot share {grid.num_tx} transmit antennas")
        return self.transmitter

    def size(self, grid: Grid) -> int:
        """The size of the FFT."""
        bins = _bins(grid)
        least = int(max(-2 * bins.min(), 2 * bins.max() + 1))
        if self.fft_size is not None and self.fft_size < least:
            raise InputError(f"hardware.fft_size must be at least {least} to hold the tones")
        return self.fft_size or 1 << (2 * least - 1).bit_length()

    def check(self, grid: Grid, channel_users: int) -> None:
        """Refuse a grid that cannot be sent through this hardware."""
        spacings = grid.frequencies() / grid.subcarrier_spacing_hz
        if (spacings - spacings.round()).abs().max() > 1e-6:
            raise InputError("hardware needs subcarriers at whole numbers of spacings from the carrier")
        self.size(grid)
        if max(self._clock_shift(grid, user) for user in self.transmitters(grid, channel_users)) > 1:
            raise InputError("clock_ppm moves the outer tones by over a spacing; resample such a signal")

    def _clock_shift(self, grid: Grid, user: Circuits) -> float:
        """The most that the clocks move a tone, in spacings."""
        ppm = max(abs(a + b) for a in user.clock_ppm for b in self.receiver.clock_ppm)
        return 1e-6 * ppm * int(_bins(grid).abs().max())

    def send(
        self, grid: Grid, users: Sequence[tuple[Circuits, Tensor, Tensor]], noise: Tensor, random: Random
    ) -> tuple[Tensor, list[Tensor]]:
        """The received grid, and the channel that each user's cells see from themselves.

        Args:
            users: each one's circuits, grid [frame, tx, symbol, tone] and channel [frame, rx, tx, …].
            noise: what else the antennas pick up on the tones, [frame, rx, symbol, tone].
        """
        frames, own, air = len(noise), self.receiver, _Sampling(grid, self.size(grid), random.device)
        own_clock = drawn(own.clock_ppm, frames, random)
        common = air.carrier(own, frames, random) * air.jitter(own, frames, random)
        samples, channels = air.samples(noise), []
        for user, sent, channel in users:
            x = user.quantised(user.clipped(air.samples(sent), random), random)
            jitter = air.jitter(user, frames, random)
            sent = air.tones(user.amplified(user.mixed(x, random), random) * jitter)
            # An offset passes through the channel unchanged, but for a constant phase on each path.
            carrier = air.carrier(user, frames, random)
            clock = 1e-6 * (own_clock + drawn(user.clock_ppm, frames, random))
            terms = _polynomial(channel, air.period) if self.within_symbol else [channel]
            terms = air.with_clock(terms, clock, self._clock_shift(grid, user))
            diagonal = torch.zeros_like(channel)
            for power, term in enumerate(terms):
                shape = carrier * air.within**power
                samples = samples + shape * air.samples((term * sent.unsqueeze(1)).sum(dim=2))
                diagonal = diagonal + term * (shape * jitter * common).mean(dim=3)[:, None, :, :, None]
            channels.append(diagonal)
        samples = own.mixed(own.amplified(samples, random) * common, random)
        return air.tones(own.quantised(own.clipped(samples, random), random)), channels


def _bins(grid: Grid) -> Tensor:
    return (grid.frequencies() / grid.subcarrier_spacing_hz).round().long()


class _Sampling:
    """A frame's samples [..., symbol, sample], prefixes left out. Times are in useful symbols."""

    def __init__(self, grid: Grid, size: int, device: torch.device):
        self.size, self.spacing_hz = size, grid.subcarrier_spacing_hz
        self.period = grid.symbol_duration * grid.subcarrier_spacing_hz
        self.bins = constant(_bins(grid), device)
        self.centres = self.period * torch.arange(grid.num_ofdm_symbols, device=device).unsqueeze(1)
        self.within = (torch.arange(size, device=device) - (size - 1) / 2) / size

    def samples(self, tones: Tensor) -> Tensor:
        spectrum = tones.new_zeros(*tones.shape[:-1], self.size).index_copy(-1, self.bins % self.size, tones)
        return torch.fft.ifft(spectrum, norm="ortho")

    def tones(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(samples, norm="ortho").index_select(-1, self.bins % self.size)

    def carrier(self, end: Circuits, num_frames: int, random: Random) -> Tensor:
        turn = 2 * torch.pi * drawn(end.carrier_offset_hz, num_frames, random) / self.spacing_hz
        return phasor(turn * self.centres) * phasor(turn * self.within)

    def jitter(self, end: Circuits, num_frames: int, random: Random) -> Tensor:
        length = round(self.period * self.size)
        phase = end.phase_noise(num_frames, len(self.centres) * length, self.size * self.spacing_hz, random)
        return phasor(phase.unflatten(1, (1, -1, length))[..., -self.size :])

    def with_clock(self, terms: list[Tensor], clock: Tensor, most: float) -> list[Tensor]:
        """The polynomial times exp(j2π·tone·clock·t), for shifts of up to `most` spacings."""
        if most == 0:
            return terms
        rate = 2 * torch.pi * clock.unsqueeze(1) * self.bins
        count = next(n for n in range(1, 30) if (torch.pi * most) ** n / math.factorial(n) < 1e-5)
        series = [phasor(rate * self.centres) * (1j * rate) ** n / math.factorial(n) for n in range(count)]
        return [
            torch.stack([term * series[n - m] for m, term in enumerate(terms) if 0 <= n - m < count]).sum(0)
            for n in range(count + len(terms) - 1)
        ]


def _polynomial(channel: Tensor, period: float) -> list[Tensor]:
    """Taylor's terms up to the cube about each symbol's centre, from the seven nearest symbols."""
    nearest, weights = _stencils(channel.shape[3])
    terms = [channel]
    for power in range(1, min(4, nearest.shape[1])):
        taps = constant(weights[:, power] / period**power, channel.real)
        columns = zip(constant(nearest, channel.device).T, taps.T)
        parts = (channel.index_select(3, index) * tap.unsqueeze(1) for index, tap in columns)
        terms.append(functools.reduce(torch.add, parts))
    return terms


@functools.lru_cache(maxsize=8)
def _stencils(symbols: int) -> tuple[Tensor, Tensor]:
    """Each symbol's neighbours [symbol, neighbour], and their weights [symbol, power, neighbour]."""
    width, symbol = min(symbols, 7), torch.arange(symbols).unsqueeze(1)
    nearest = (symbol - width // 2).clamp(0, symbols - width) + torch.arange(width)
    return nearest, torch.linalg.inv((nearest - symbol).double().unsqueeze(2) ** torch.arange(width))
