"""The TDL and CDL models of 3GPP TR 38.901, drawn by Sionna."""

import functools
from typing import Any, Literal

import torch
from pydantic import PositiveFloat, field_validator
from torch import Tensor

from kalmannet_ofdm._random import Random
from kalmannet_ofdm._settings import Range, Settings
from kalmannet_ofdm.errors import needs_extra
from kalmannet_ofdm.phy.grid import Grid


class SionnaChannel(Settings):
    """TDL has independent antennas; CDL has a downlink between half-wavelength isotropic arrays.

    Attributes:
        profile: A to E.
        speed_kmh: a value, or a range to draw from uniformly.
    """

    model: Literal["sionna-tdl", "sionna-cdl"] = "sionna-tdl"
    profile: Literal["A", "B", "C", "D", "E"] = "A"
    delay_spread_s: PositiveFloat = 100e-9
    speed_kmh: Range = (0.0, 30.0)
    carrier_hz: PositiveFloat = 3.5e9

    @field_validator("profile", mode="before")
    @classmethod
    def _letter(cls, value: Any) -> str:
        return str(value).strip().upper()

    def check(self, grid: Grid) -> None:
        if self.speed_kmh[0] < 0:
            raise ValueError("speed_kmh must not be negative")

    def sample(self, grid: Grid, num_frames: int, random: Random) -> Tensor:
        """complex64 [frame, rx, tx, symbol, tone]."""
        model = _built(self, grid.num_rx, grid.num_tx, str(torch.empty(0, device=random.device).device))
        # Sionna draws from a generator of its own, which is lent our stream and then put back.
        theirs = model.torch_rng
        before = theirs.get_state()
        theirs.set_state(random.generator.get_state())
        try:
            gains, delays = model(num_frames, grid.num_ofdm_symbols, 1 / grid.symbol_duration)
            random.generator.set_state(theirs.get_state())
        finally:
            theirs.set_state(before)
        return torch.einsum("frtps,fkp->frtsk", gains[:, 0, :, 0], grid.delay_response(delays[:, 0, 0]))


@functools.lru_cache(maxsize=8)
def _built(settings: SionnaChannel, num_rx: int, num_tx: int, device: str) -> Any:
    models = needs_extra("sionna.phy.channel.tr38901", "sionna")
    where = {"precision": "single", "device": device}
    first = (settings.profile, settings.delay_spread_s, settings.carrier_hz)
    speeds = {"min_speed": settings.speed_kmh[0] / 3.6, "max_speed": settings.speed_kmh[1] / 3.6}
    if settings.model == "sionna-tdl":
        return models.TDL(*first, num_rx_ant=num_rx, num_tx_ant=num_tx, **speeds, **where)
    arrays = [
        models.AntennaArray(1, count, "single", "V", "omni", settings.carrier_hz, **where)
        for count in (num_rx, num_tx)
    ]
    return models.CDL(*first, *arrays, "downlink", **speeds, **where)
