"""Bytes to an 802.11a/g waveform."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL, Constellation
from kalmannet_ofdm.phy.ofdm import ofdm_modulate
from kalmannet_ofdm.wifi import standard
from kalmannet_ofdm.wifi.coding import encode_field
from kalmannet_ofdm.wifi.standard import FFT_SIZE, PREFIX, RATES, SERVICE_BITS, SYMBOL, Rate


def field_symbols(bits: Tensor, rate: Rate) -> Tensor:
    """A field's bits [packet, bit] → its data tones, complex128 [packet, symbol, 48]."""
    size = BITS_PER_SYMBOL[rate.modulation]
    return Constellation(size).double().modulate(encode_field(bits, rate).unflatten(1, (-1, 48, size)))


def long_training() -> Tensor:
    return _waveform(standard.LONG_TRAINING, 0, FFT_SIZE)


def transmit(payload: bytes, rate_mbps: int = 6, scrambler_seed: int = 93, add_fcs: bool = True) -> Tensor:
    """One packet at 20 Msample/s, complex128 [sample], scaled and windowed as in Annex G.

    `add_fcs` appends the CRC-32. The mean power is 52/64².
    """
    psdu = bytes(payload) + (standard.frame_check(payload) if add_fcs else b"")
    if rate_mbps not in RATES:
        raise InputError(f"the rate must be one of {', '.join(map(str, RATES))} Mbit/s, got {rate_mbps}")
    if not 1 <= len(psdu) <= standard.MAX_LENGTH or not 1 <= scrambler_seed <= 127:
        raise InputError("a packet holds 1 to 4095 bytes with its FCS, and its seed is 1 to 127")
    rate = RATES[rate_mbps]
    count, end = rate.num_symbols(len(psdu)), SERVICE_BITS + 8 * len(psdu)
    bits = standard.scrambler(scrambler_seed, 4 * rate.mbps * count)
    bits[SERVICE_BITS:end] ^= np.unpackbits(np.frombuffer(psdu, np.uint8), bitorder="little")
    bits[end : end + standard.TAIL_BITS] = 0

    header = field_symbols(torch.tensor([standard.signal_bits(rate, len(psdu))]), RATES[6])
    symbols = standard.known_symbols(1 + count)[2:]
    symbols[:, ~standard.PILOT_TONES] = torch.cat(
        [header[0], field_symbols(torch.from_numpy(bits)[None], rate)[0]]
    )
    # Each part runs on for one sample, and overlaps the next there at half height.
    parts = [_waveform(standard.SHORT_TRAINING, 0, 161), _waveform(standard.LONG_TRAINING, 32, 161)]
    parts += list(_waveform(symbols, PREFIX, SYMBOL + 1))
    samples = pad(torch.cat([part[:-1] for part in parts]), [0, 1])
    edges = torch.tensor([0, *(len(part) - 1 for part in parts)]).cumsum(dim=0)
    samples[edges] /= 2
    samples[edges[1:]] += torch.stack([part[-1] for part in parts]) / 2
    return samples


def _waveform(tones: Tensor, prefix: int, length: int) -> Tensor:
    """[..., 52] → `length` samples of its periodic signal, from `prefix` before its start."""
    grid = tones.new_zeros(*tones.shape[:-1], 1, FFT_SIZE)
    grid[..., 0, standard.SUBCARRIERS + FFT_SIZE // 2] = tones
    return ofdm_modulate(grid, 0)[..., (torch.arange(length) - prefix) % FFT_SIZE] / FFT_SIZE**0.5
