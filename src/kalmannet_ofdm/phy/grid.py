"""The resource grid: what the transmitter and the receiver agree on before a frame is sent."""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, field_validator, model_validator
from torch import Tensor

from kalmannet_ofdm._settings import Settings
from kalmannet_ofdm._tensors import phasor
from kalmannet_ofdm.errors import unknown_name
from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL
from kalmannet_ofdm.phy.nr import NrSlot
from kalmannet_ofdm.phy.space_time import SpaceTimeCode

MAX_TONES = 1 << 15
MAX_GRID_POINTS = 1 << 22


def _tone_range(value: Any) -> Any:
    """Expand "start:step:stop", stop included."""
    match = (
        re.fullmatch(r"\s*(\d+)\s*:\s*([1-9]\d*)\s*:\s*(\d+)\s*", value) if isinstance(value, str) else None
    )
    if match is None:
        return value
    start, step, stop = map(int, match.groups())
    return tuple(range(start, min(stop, MAX_TONES) + 1, step))


Tones = Annotated[tuple[NonNegativeInt, ...], BeforeValidator(_tone_range)]


class Grid(Settings):
    """Tones, symbols, antennas, modulation and pilots of one frame.

    Attributes:
        num_tones: N. Tone k lies at (k − N//2)·`subcarrier_spacing_hz`.
        num_ofdm_symbols: symbols in a frame, a whole number of space-time blocks.
        prefix_s: the cyclic prefix; by default a quarter of the useful symbol.
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam.
        differential: code QPSK differentially along time, starting from each pilot.
        space_time_code: single, alamouti, ostbc3, ostbc4, multiplex2 to multiplex4, or matrices.
        pilots: for each block, a count k (on tones ⌊j·N/k⌋ of the used ones) or a list of tones.
            Give one count for all blocks, a list that repeats, {block: entry} with an
            optional "default", or a boolean mask [block, tone]. With `users`, tones count
            within each user's band.
        pilot_symbols: (real, imaginary) values that repeat over the pilots in the order of
            block, tone and space-time symbol. By default QPSK drawn from `pilot_seed`.
        null_tones: guards and DC, which carry nothing.
        subcarriers: each tone's frequency in spacings, where they are not evenly spaced.
        users: each user's tones. Users have independent channels; other tones are null.
        nr: the keys of `NrSlot`, which set the sizes and the pilots of a 5G NR slot.

    A list of tones may be written "start:step:stop", stop included.
    """

    num_tones: Annotated[int, Field(ge=1, le=MAX_TONES)] = 64
    num_ofdm_symbols: Annotated[int, Field(ge=1, le=1 << 16)] = 12
    subcarrier_spacing_hz: PositiveFloat = 15e3
    prefix_s: Annotated[float, Field(ge=0)] | None = None
    modulation: str = "16qam"
    differential: bool = False
    space_time_code: SpaceTimeCode = Field(default="single", validate_default=True)  # type: ignore[assignment]
    num_rx: Annotated[int, Field(ge=1, le=256)] = 1
    pilots: tuple[NonNegativeInt | Tones, ...] | dict[int | Literal["default"], NonNegativeInt | Tones] = (
        16,
    )
    pilot_symbols: Annotated[tuple[tuple[float, float], ...], Field(min_length=1)] | None = None
    pilot_seed: Annotated[int, Field(ge=0, lt=1 << 32)] = 0
    null_tones: Tones = ()
    subcarriers: tuple[float, ...] | None = None
    users: tuple[Tones, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _nr_slot(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "nr" not in values:
            return values
        keys = NrSlot.model_validate(values["nr"]).grid_keys()
        if twice := keys.keys() & values.keys():
            raise ValueError(f"nr sets {min(twice)}; change the slot's own keys, such as nr.resource_blocks")
        return {**{key: value for key, value in values.items() if key != "nr"}, **keys}

    @field_validator("modulation", mode="before")
    @classmethod
    def _modulation_name(cls, value: Any) -> str:
        name = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[-_ ]", "", str(value).lower()))
        name = "qpsk" if name == "4qam" else name
        if name not in BITS_PER_SYMBOL:
            raise unknown_name("modulation", str(value), BITS_PER_SYMBOL)
        return name

    @field_validator("pilots", mode="before")
    @classmethod
    def _pilot_forms(cls, value: Any) -> Any:
        value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
        if isinstance(value, int):
            return (value,)
        if isinstance(value, list | tuple):
            return [np.flatnonzero(row).tolist() if np.asarray(row).dtype == bool else row for row in value]
        return value

    @field_validator("pilot_symbols", mode="before")
    @classmethod
    def _pilot_pairs(cls, value: Any) -> Any:
        value = value.flatten().tolist() if isinstance(value, Tensor | np.ndarray) else value
        if isinstance(value, list | tuple):
            return [(v.real, v.imag) if isinstance(v, complex | float | int) else v for v in value]
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.num_tones * self.num_ofdm_symbols > MAX_GRID_POINTS:
            raise ValueError(f"a grid has at most {MAX_GRID_POINTS} tones × symbols")
        if self.num_ofdm_symbols % self.num_slots:
            raise ValueError(
                f"{self.num_ofdm_symbols} OFDM symbols do not fill space-time blocks of {self.num_slots}"
            )
        if self.subcarriers is not None and (
            len(self.subcarriers) != self.num_tones or (np.diff(self.subcarriers) <= 0).any()
        ):
            raise ValueError(f"subcarriers must list {self.num_tones} ascending frequencies")
        self._check_tones()
        if not self.data_mask().any():
            raise ValueError("pilots and null tones leave no room for data")
        if self.differential:
            self._check_differential()
        return self

    def _check_tones(self) -> None:
        held = [tone for user in self.users or () for tone in user]
        outside = [tone for tone in (*held, *self.null_tones) if tone >= self.num_tones]
        if outside:
            raise ValueError(f"tone {outside[0]} is outside a grid of {self.num_tones} tones")
        if len(set(held)) < len(held):
            shared = int(np.bincount(held).argmax())
            raise ValueError(f"users overlap: tone {shared} is held more than once")
        if not self.user_tones() or not all(self.user_tones()):
            raise ValueError("every user needs at least one tone that is not null")

    def _check_differential(self) -> None:
        if self.modulation != "qpsk" or self.num_slots > 1 or self.pilot_symbols is not None:
            raise ValueError("differential coding needs qpsk, default pilots and one-slot blocks")
        if self.data_mask()[0].any() or self.num_tx == 3:
            raise ValueError(
                "differential coding needs pilots on every tone of the first symbol, and 1, 2 or 4 antennas"
            )

    @property
    def num_tx(self) -> int:
        return self.space_time_code.num_tx

    @property
    def num_slots(self) -> int:
        """OFDM symbols in a block."""
        return self.space_time_code.num_slots

    @property
    def num_blocks(self) -> int:
        return self.num_ofdm_symbols // self.num_slots

    @property
    def bits_per_symbol(self) -> int:
        return BITS_PER_SYMBOL[self.modulation]

    @property
    def bits_per_tone(self) -> int:
        """Bits that one data tone carries in one block."""
        return self.bits_per_symbol * self.space_time_code.num_symbols

    @property
    def num_bits(self) -> int:
        return int(self.data_mask().sum()) * self.bits_per_tone

    @property
    def prefix_duration(self) -> float:
        return 0.25 / self.subcarrier_spacing_hz if self.prefix_s is None else self.prefix_s

    @property
    def symbol_duration(self) -> float:
        """Seconds from one OFDM symbol to the next."""
        return 1 / self.subcarrier_spacing_hz + self.prefix_duration

    @property
    def sample_duration(self) -> float:
        """1/(N·Δf), the delay between adjacent taps, in seconds."""
        return 1 / (self.num_tones * self.subcarrier_spacing_hz)

    def prefix_samples(self) -> int:
        """The prefix in whole samples, for the time-domain path."""
        return int(self.prefix_duration / self.sample_duration + 1e-6)

    def frequencies(self) -> Tensor:
        """Baseband frequency of each tone in Hz, float64 [tone]."""
        index = self.subcarriers or range(-(self.num_tones // 2), (self.num_tones + 1) // 2)
        return torch.tensor(list(index), dtype=torch.float64) * self.subcarrier_spacing_hz

    def delay_response(self, delays: Tensor) -> Tensor:
        """exp(−j2π·f·τ), [..., tone, delay], for `delays` [..., delay] in seconds."""
        frequencies = self.frequencies().to(delays).unsqueeze(-1)
        return phasor(-2 * torch.pi * frequencies * delays.unsqueeze(-2))

    def user_tones(self) -> list[list[int]]:
        """The used tones of each user, ascending. A grid without `users` has one user."""
        users = (range(self.num_tones),) if self.users is None else self.users
        return [sorted(set(user) - set(self.null_tones)) for user in users]

    def used_mask(self) -> Tensor:
        """bool [tone]."""
        mask = torch.zeros(self.num_tones, dtype=torch.bool)
        mask[[tone for user in self.user_tones() for tone in user]] = True
        return mask

    def pilot_mask(self) -> Tensor:
        """bool [block, tone]."""
        entries = self.pilots
        if isinstance(entries, dict):
            if any(not 0 <= block < self.num_blocks for block in entries if block != "default"):
                raise ValueError(f"pilots name a block outside 0 to {self.num_blocks - 1}")
            entries = tuple(entries.get(block, entries.get("default", 0)) for block in range(self.num_blocks))
        if not 0 < len(entries) <= self.num_blocks:
            raise ValueError(f"pilots has {len(entries)} entries for {self.num_blocks} blocks")
        tones = {entry: self._pilot_tones(entry) for entry in set(entries)}
        mask = np.zeros((self.num_blocks, self.num_tones), dtype=bool)
        for block, entry in enumerate(entries):
            mask[block :: len(entries), tones[entry]] = True
        return torch.from_numpy(mask)

    def _pilot_tones(self, entry: int | tuple[int, ...]) -> list[int]:
        tones: list[int] = []
        for used in self.user_tones():
            band = list(range(self.num_tones)) if self.users is None else used
            if isinstance(entry, int):
                if entry > len(used):
                    raise ValueError(f"{entry} pilots do not fit on {len(used)} tones")
                tones += [used[j * len(used) // entry] for j in range(entry)]
            elif any(k >= len(band) for k in entry) or not {band[k] for k in entry} <= set(used):
                raise ValueError(f"pilots {list(entry)} fall on a null tone or outside the band")
            else:
                tones += [band[k] for k in entry]
        return tones

    def data_mask(self) -> Tensor:
        """bool [block, tone]."""
        return self.used_mask() & ~self.pilot_mask()

    def user_bits(self) -> list[Tensor]:
        """For each user, where its bits lie among the frame's."""
        tone_of_bit = self.data_mask().nonzero()[:, 1].repeat_interleave(self.bits_per_tone)
        owned = (torch.isin(tone_of_bit, torch.tensor(tones)) for tones in self.user_tones())
        return [mask.nonzero().squeeze(1) for mask in owned]

    def pilot_grid(self) -> Tensor:
        """The pilots as each antenna sends them, complex128 [tx, symbol, tone], 0 elsewhere.

        Under spatial multiplexing antenna j sends bₙ·exp(j2π·j·n/tx) on a user's n-th pilot of
        a block, so that neighbouring pilots tell the antennas apart.
        """
        mask, code = self.pilot_mask(), self.space_time_code
        shape = (int(mask.sum()), code.num_symbols)
        if self.pilot_symbols is not None:
            values = np.resize([complex(*pair) for pair in self.pilot_symbols], shape)
        else:
            # NumPy has frozen RandomState's stream, so stored frames keep their pilots.
            quadrant = np.random.RandomState(self.pilot_seed).randint(4, size=shape)
            if code.is_multiplexing:
                count = torch.zeros(mask.shape, dtype=torch.long)
                for tones in self.user_tones():
                    count[:, tones] = mask[:, tones].cumsum(dim=1) - 1
                turns = np.outer(count[mask].numpy(), np.arange(code.num_tx)) / code.num_tx
                quadrant = quadrant[:, :1] + 4 * turns
            values = np.exp(0.25j * np.pi * (2 * quadrant + 1))
        symbols = torch.zeros(*mask.shape, code.num_symbols, dtype=torch.complex128)
        symbols[mask] = torch.from_numpy(values).to(torch.complex128)
        return code.encode(symbols).permute(3, 0, 2, 1).flatten(1, 2)
