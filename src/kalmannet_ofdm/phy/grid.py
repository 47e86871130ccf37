"""The resource grid: what the transmitter and the receiver agree on before a frame is sent."""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    field_validator,
    model_serializer,
    model_validator,
)
from torch import Tensor

from kalmannet_ofdm._base.arrays import accepts_arrays
from kalmannet_ofdm._base.devices import constant
from kalmannet_ofdm._base.settings import Settings, expand_ranges
from kalmannet_ofdm._base.tensors import phasor
from kalmannet_ofdm.errors import InputError, unknown_name
from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL
from kalmannet_ofdm.phy.nr import NrSlot
from kalmannet_ofdm.phy.points import LABELS, PSK_BITS
from kalmannet_ofdm.phy.pusch import PuschSlot
from kalmannet_ofdm.phy.space_time import SpaceTimeCode

MAX_TONES = 1 << 15
MAX_GRID_POINTS = 1 << 22
MAX_POINTS = 1024
_BITS = {**BITS_PER_SYMBOL, **PSK_BITS, "none": 0}
# Left out of stored grids at these values, so that older readers take them.
_OPTIONAL = {"points": None, "labels": "3gpp"}


def _tone_ranges(value: Any) -> Any:
    # A lone number in quotes is a count of pilots, and no list.
    tones = value if isinstance(value, str) and value.strip().isdigit() else expand_ranges(value, MAX_TONES)
    if isinstance(tones, list) and any(str(tone).startswith("-") for tone in tones):
        raise ValueError(
            "tones count from 0 at the lowest frequency, so add num_tones//2 to a number counted from DC; "
            "only `subcarriers` counts from DC"
        )
    return tones


def _with_code_named(keys: dict[str, Any]) -> dict[str, Any]:
    is_sfbc = str(keys.get("space_time_code")).strip().lower() == "sfbc"
    return {**keys, "space_time_code": "multiplex2", "tone_pairs": True} if is_sfbc else keys


def _modulation(value: Any) -> str:
    name = re.sub(r"^(qam|psk)(\d+)$", r"\2\1", re.sub(r"[-_ ]", "", str(value).lower()))
    name = {"4qam": "qpsk", "4psk": "qpsk", "2psk": "bpsk"}.get(name, name)
    if name not in _BITS:
        raise unknown_name("modulation", str(value), _BITS)
    return name


def _labels(value: Any) -> str:
    name = re.sub(r"^(ieee)?[-_ ]?802[._]?11[a-z]*$|^wi-?fi$", "802.11", str(value).strip().lower())
    if name not in LABELS:
        raise unknown_name("labelling", str(value), LABELS)
    return name


def _point(value: Any) -> Any:
    if isinstance(value, str):
        try:
            value = complex(value.replace(" ", "").replace("−", "-").replace("i", "j"))
        except ValueError:
            raise ValueError(f"'{value:.40}' is not a complex number such as 1-3j") from None
    value = value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value
    return (value.real, value.imag) if isinstance(value, complex | float | int) else value


Tones = Annotated[tuple[NonNegativeInt, ...], BeforeValidator(_tone_ranges)]
_Plane = tuple[tuple[int, ...], ...]


class Grid(Settings):
    """Tones, symbols, antennas, modulation and pilots of one frame.

    Attributes:
        num_tones: N. Tone k lies at (k − N//2)·`subcarrier_spacing_hz`.
        num_ofdm_symbols: symbols in a frame, a whole number of space-time blocks.
        prefix_s: the cyclic prefix; by default a quarter of the useful symbol.
        modulation: bpsk, qpsk, 16qam, 64qam, 256qam or 1024qam; or one for each stream. With
            `none` only the pilots are sent, and the task is to estimate the channel. 8psk, 16psk and 32psk
            have Gray labels, and a point at 1.
        points: 2^q complex values or (real, imaginary) pairs in place of `modulation`, scaled to unit
            power. A point's index is its bits, the first bit highest.
        labels: which bits each QAM point carries: 3gpp, matlab (`qammod`'s Gray) or 802.11. The last two
            give the bits of I and then of Q, and count I upwards; MATLAB counts Q downwards.
        bits_per_cell: [symbol, tone] or [stream, symbol, tone], in place of `modulation`. A cell with
            no bits and no pilot is not ours: it gives no evidence and no LLRs.
        differential: code QPSK differentially along time, starting from each pilot.
        space_time_code: single, alamouti, ostbc3, ostbc4, multiplex2 to multiplex8, or matrices; or
            sfbc, which stands for multiplex2 with `tone_pairs`.
        tone_pairs: send one stream from two antennas by Alamouti's code over neighbouring data tones, as
            LTE does. Pilots are as for multiplex2.
        pilots: for each block, a count k (on tones ⌊j·N/k⌋ of the used ones) or a list of tones.
            Give one count for all blocks, a list that repeats, {block: entry} with an
            optional "default", or a boolean mask [block, tone]. With `users`, tones count
            within each user's band.
        pilot_symbols: (real, imaginary) values that repeat over the pilots in the order of
            block, tone and space-time symbol. By default QPSK drawn from `pilot_seed`.
            A zero leaves the cell empty for that stream.
        null_tones: guards and DC, which carry nothing.
        subcarriers: each tone's frequency in spacings, where they are not evenly spaced. It sets
            `num_tones`; "-36:-1, 1:36" is a grid with no DC tone.
        users: each user's tones. Users have independent channels; other tones are null.
        nr: the keys of `NrSlot`, which set the sizes and the pilots of a 5G NR slot.
        pusch: the keys of `PuschSlot`, which do so for the layers of an uplink; it needs Sionna.

    A list of tones may be, or hold, ranges "start:stop" and "start:step:stop", stop included.
    """

    num_tones: Annotated[int, Field(ge=1, le=MAX_TONES)] = 64
    num_ofdm_symbols: Annotated[int, Field(ge=1, le=1 << 16)] = 12
    subcarrier_spacing_hz: PositiveFloat = 15e3
    prefix_s: Annotated[float, Field(ge=0)] | None = None
    modulation: str | tuple[str, ...] = "16qam"
    bits_per_cell: _Plane | tuple[_Plane, ...] | None = None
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
    tone_pairs: bool = False
    points: tuple[tuple[float, float], ...] | None = None
    labels: Annotated[str, BeforeValidator(_labels)] = "3gpp"

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, write: Any) -> dict[str, Any]:
        return {key: x for key, x in write(self).items() if key not in _OPTIONAL or x != _OPTIONAL[key]}

    @model_validator(mode="before")
    @classmethod
    def _sfbc(cls, values: Any) -> Any:
        return _with_code_named(values) if isinstance(values, dict) else values

    @model_validator(mode="before")
    @classmethod
    def _nr_slot(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "nr" not in values:
            return values
        keys = NrSlot.model_validate(values["nr"]).grid_keys()
        if twice := keys.keys() & values.keys():
            raise ValueError(f"nr sets {min(twice)}; change the slot's own keys, such as nr.resource_blocks")
        code = SpaceTimeCode.model_validate(values.get("space_time_code", "single"))
        if code.num_tx > 1 or values.get("users") or values.get("null_tones"):
            raise ValueError(
                "nr has the pilots of one port on all its tones, so it takes no second stream, users or "
                "null_tones; for several layers or users, take the grid of kn.nr.PUSCHReceiver"
            )
        return {**{key: value for key, value in values.items() if key != "nr"}, **keys}

    @model_validator(mode="before")
    @classmethod
    def _pusch_slot(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "pusch" not in values:
            return values
        keys = PuschSlot.model_validate(values["pusch"]).grid_keys()
        if twice := keys.keys() & values.keys():
            raise ValueError(f"pusch sets {min(twice)}; change the slot's own keys, such as pusch.ports")
        return {**{key: value for key, value in values.items() if key != "pusch"}, **keys}

    @model_validator(mode="before")
    @classmethod
    def _subcarrier_ranges(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not isinstance(values.get("subcarriers"), str | list | tuple):
            return values
        subcarriers = expand_ranges(values["subcarriers"], MAX_TONES)
        size = {} if "nr" in values else {"num_tones": len(subcarriers)}
        return {**size, **values, "subcarriers": subcarriers}

    @field_validator("modulation", mode="before")
    @classmethod
    def _modulation_names(cls, value: Any) -> str | tuple[str, ...]:
        return tuple(map(_modulation, value)) if isinstance(value, list | tuple) else _modulation(value)

    @field_validator("bits_per_cell", "subcarriers", "null_tones", "users", mode="before")
    @classmethod
    def _from_array(cls, value: Any) -> Any:
        return value.tolist() if isinstance(value, Tensor | np.ndarray) else value

    @field_validator("pilots", mode="before")
    @classmethod
    def _pilot_forms(cls, value: Any) -> Any:
        value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
        if isinstance(value, int | float | str):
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

    @field_validator("points", mode="before")
    @classmethod
    def _point_pairs(cls, value: Any) -> Any:
        value = value.squeeze().tolist() if isinstance(value, Tensor | np.ndarray) else value
        if not isinstance(value, list | tuple):
            return value
        if not 2 <= len(value) <= MAX_POINTS or len(value).bit_count() != 1:
            raise ValueError(f"there must be 2, 4, 8, … or {MAX_POINTS} of them, got {len(value)}")
        return [_point(point) for point in value]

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
            raise ValueError(
                f"subcarriers must list {self.num_tones} ascending frequencies, as num_tones says"
            )
        self._check_tones()
        self._check_bits()
        if not (self.pilot_mask() | self.data_mask()).any():
            raise ValueError("the grid has neither pilots nor data")
        if self.differential:
            self._check_differential()
        if self.tone_pairs:
            self._check_tone_pairs()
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

    def _check_bits(self) -> None:
        streams, plane = self.space_time_code.num_symbols, [self.num_ofdm_symbols, self.num_tones]
        if isinstance(self.modulation, tuple) and len(self.modulation) != streams:
            raise ValueError(f"modulation has {len(self.modulation)} entries for {streams} streams")
        if own := self._own_bits():
            self._check_own_points()
        if self.bits_per_cell is None:
            return
        bits = np.array(self.bits_per_cell, dtype=object)
        if list(bits.shape) not in (plane, [streams, *plane]):
            raise ValueError(f"bits_per_cell must be {plane} or {[streams, *plane]}, got {list(bits.shape)}")
        if unknown := set(bits.flat) - {0, *([own] if own else BITS_PER_SYMBOL.values())}:
            sizes = f"0 or {own} bits with these points" if own else "0, 1, 2, 4, 6, 8 or 10 bits of QAM"
            raise ValueError(f"bits_per_cell holds {min(unknown)}; a cell has {sizes}")
        blocks = bits.reshape(-1, self.num_slots, self.num_tones)
        if (blocks != blocks[:, :1]).any():
            raise ValueError("bits_per_cell must be the same on all symbols of a space-time block")

    def _own_bits(self) -> int:
        """The bits of a point where the constellation is not square QAM, and otherwise 0."""
        names = [self.modulation] if isinstance(self.modulation, str) else self.modulation
        return len(self.points).bit_length() - 1 if self.points else max(PSK_BITS.get(x, 0) for x in names)

    def _check_own_points(self) -> None:
        if not isinstance(self.modulation, str) or self.tone_pairs or self.differential:
            raise ValueError(
                "PSK and points are one modulation for all streams, and take no sfbc or differential coding"
            )
        if self.labels == "802.11" or (self.points and self.labels != "3gpp"):
            raise ValueError(f"labels {self.labels} are for QAM; the order of `points` gives any others")
        if self.points and len(set(self.points)) < len(self.points):
            raise ValueError("points holds the same value twice")

    @classmethod
    @accepts_arrays
    def from_pilots(cls, pilots: Tensor, **keys: Any) -> Self:
        """The grid whose antennas send `pilots` [tx, symbol, tone] or [symbol, tone], 0 off the pilots.

        Several antennas are multiplexed streams unless `keys` name a `space_time_code`.
        """
        sent = (pilots[None] if pilots.dim() == 2 else pilots).detach().to("cpu", torch.complex128)
        if sent.dim() != 3 or not sent.isfinite().all() or not sent.any():
            raise InputError(
                f"pilots must be finite, not all 0, and [tx, symbol, tone]; got {list(sent.shape)}"
            )
        keys = {"space_time_code": f"multiplex{len(sent)}" if len(sent) > 1 else "single", **keys}
        keys = _with_code_named(keys)
        code = keys["space_time_code"]
        code = SpaceTimeCode.named(code) if isinstance(code, str) else SpaceTimeCode(**dict(code))
        if len(sent) != code.num_tx or sent.shape[1] % code.num_slots:
            raise InputError(f"pilots of shape {list(sent.shape)} do not fill blocks of the space-time code")
        blocks = sent.unflatten(1, (-1, code.num_slots)).permute(1, 3, 2, 0)
        mask = (blocks != 0).flatten(2).any(dim=2)
        symbols = code.decode(blocks[mask])
        if not torch.allclose(code.encode(symbols), blocks[mask], atol=1e-4 * float(sent.abs().max())):
            raise InputError("pilots must pass through the space-time code, so that XᴴX ∝ I")
        sizes = {"num_ofdm_symbols": sent.shape[1], "num_tones": sent.shape[2]}
        return cls(**{**sizes, "pilots": mask, "pilot_symbols": symbols, **keys})

    def _check_tone_pairs(self) -> None:
        bits = self.cell_bits()[..., 0]
        if not self.space_time_code.is_multiplexing or self.num_tx != 2 or self.differential or self.users:
            raise ValueError(
                "tone_pairs needs space_time_code sfbc, and takes no users or differential coding"
            )
        if (bits[bits > 0] != self.bits_per_symbol).any():
            raise ValueError("sfbc needs one modulation on all its data")
        if (odd := (bits > 0).sum(dim=1) % 2).any():
            raise ValueError(f"sfbc pairs the data tones, and symbol {int(odd.argmax())} has an odd number")

    def _check_differential(self) -> None:
        if (
            self.modulation != "qpsk"
            or self.bits_per_cell
            or self.labels != "3gpp"
            or self.num_slots > 1
            or self.pilot_symbols is not None
        ):
            raise ValueError("differential coding needs qpsk, default labels and pilots, and one-slot blocks")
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
        """Of the largest constellation. A grid that has none counts as QPSK on no cell."""
        return self._own_bits() or int(self._stated_bits().max()) or 2

    @property
    def bits_per_tone(self) -> int:
        """The most bits that one data tone carries in one block."""
        return self.bits_per_symbol * self.space_time_code.num_symbols

    @property
    def num_bits(self) -> int:
        return int(self.cell_bits().sum())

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

    def tone_positions(self) -> list[int] | None:
        """Each tone's distance from the first in spacings; None unless all are whole numbers."""
        steps = (self.frequencies() - self.frequencies()[0]) / self.subcarrier_spacing_hz
        return steps.round().long().tolist() if (steps - steps.round()).abs().max() < 1e-6 else None

    @accepts_arrays
    def delay_response(self, delays: Tensor) -> Tensor:
        """exp(−j2π·f·τ), [..., tone, delay], for `delays` [..., delay] in seconds."""
        frequencies = constant(self.frequencies(), delays).unsqueeze(-1)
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

    def _stated_bits(self) -> Tensor:
        """[block or 1, tone or 1, stream or 1], pilots and null tones not yet left out."""
        if self.bits_per_cell is None:
            names = [self.modulation] if isinstance(self.modulation, str) else self.modulation
            return torch.tensor([[[_BITS[name] and (self._own_bits() or _BITS[name]) for name in names]]])
        bits = torch.tensor(self.bits_per_cell).view(-1, self.num_ofdm_symbols, self.num_tones)
        return bits[:, :: self.num_slots].movedim(0, 2)

    def cell_bits(self) -> Tensor:
        """The bits of each data symbol, [block, tone, stream or space-time symbol]; 0 off the data."""
        bits = (self.used_mask() & ~self.pilot_mask()).unsqueeze(2) * self._stated_bits()
        if self.tone_pairs:
            return torch.nn.functional.pad(bits[..., :1], [0, 1])
        return bits.expand(-1, -1, self.space_time_code.num_symbols)

    def data_mask(self) -> Tensor:
        """bool [block, tone]."""
        return self.cell_bits().any(dim=2)

    def bit_mask(self) -> Tensor:
        """bool [block, tone, stream, bit]: the places of a frame's bits, which run over it in order."""
        return torch.arange(self.bits_per_symbol) < self.cell_bits().unsqueeze(3)

    def user_bits(self) -> list[Tensor]:
        """For each user, where its bits lie among the frame's."""
        tone_of_bit = self.bit_mask().nonzero()[:, 1]
        owned = (torch.isin(tone_of_bit, torch.tensor(tones)) for tones in self.user_tones())
        return [mask.nonzero().squeeze(1) for mask in owned]

    def stream_bits(self) -> list[Tensor]:
        """For each stream, where its bits lie among the frame's."""
        stream, count = self.bit_mask().nonzero()[:, 2], self.space_time_code.num_symbols - self.tone_pairs
        return [(stream == j).nonzero().squeeze(1) for j in range(count)]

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
