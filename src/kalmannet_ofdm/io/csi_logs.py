"""Wi-Fi CSI logs, known by their content, and the faults of the cards that write them.

- Intel 5300, from the Linux 802.11n CSI Tool: 30 tones at 20 or 40 MHz. Antennas come in the order of their
  ports, and the sender's spatial mapping is undone.
- Atheros, from the Atheros CSI Tool: 56 or 114 tones, in either byte order.
- Broadcom 4339, 43455c0, 4358 and 4366c0, from Nexmon as pcap and not pcapng: 20, 40 or 80 MHz. A packet's
  cores and streams are joined.
- ESP32, from Espressif's example or the ESP32 CSI Toolkit, as serial output or CSV: the legacy training
  field.

Each of these repairs comes with a warning:

- Of several bandwidths, senders or antenna counts, the commonest kind of packet is kept. An Intel log keeps
  the antennas and streams that three quarters of its packets have.
- Guard or DC bins that hold junk are dropped; in a `csi` array they are zeroed, which keeps its width.
  Finding them by their values needs 32 packets and 16 tones.
- Damaged records are left out. A last one that is cut short gives no warning, since most logs end so.
- Where the clock steps back, that interval is taken as the usual one.
- `fit` and `predict` take one packet from each burst, and cut pauses that make up most of a log to 64 steps.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kalmannet_ofdm._base.tensors import abs2, phasor
from kalmannet_ofdm.channels.recordings import Recording, fit_phase_ramp
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io import csi_cards
from kalmannet_ofdm.io.files import existing_file, first_bytes, unreadable

MAX_LOG_BYTES = 1 << 30
_PROBE_BYTES, _PROBED_PACKETS, _FEWEST_PACKETS = 1 << 18, 512, 32
_Parser = Callable[[bytes, list[int]], list[Any]]
_CARDS: tuple[tuple[_Parser, Callable[[Path, list[Any]], csi_cards.Log]], ...] = (
    (csi_cards.nexmon_records, csi_cards.read_nexmon),
    (csi_cards.intel_records, csi_cards.read_intel),
    (csi_cards.atheros_records, csi_cards.read_atheros),
    (csi_cards.esp32_records, csi_cards.read_esp32),
)


def read_csi_log(path: Path) -> Recording | None:
    """An Intel 5300, Atheros, Nexmon or ESP32 log; None if the file is none of them."""
    head = first_bytes(path, _PROBE_BYTES)
    card = next((card for card in _CARDS if card[0](head, [])), None)
    if card is None:
        return None
    (records, read), damaged = card, list[int]()
    with unreadable(path):
        log = read(path, records(existing_file(path, MAX_LOG_BYTES).read_bytes(), damaged))
    if damaged:
        warnings.warn(
            f"{path}: left out {sum(damaged)} of its {path.stat().st_size} bytes, which are damaged",
            stacklevel=2,
        )
    channel = torch.tensor(log.csi.transpose(2, 3, 0, 1)[None], dtype=torch.complex64)
    subcarriers, times = torch.tensor(log.subcarriers, dtype=torch.float64), None
    if log.used is not None:
        channel = channel * torch.from_numpy(log.used)
        kept = channel.flatten(0, 3).any(dim=0) & ~junk_tones(channel)
        if not kept.any():
            raise InputError(f"{path}: holds only zeros")
        _name_junk(path, "dropped the subcarriers", subcarriers[~kept])
        channel, subcarriers = channel[..., kept], subcarriers[kept]
    if log.clock_us is not None:
        # A card's 32-bit clock wraps about once an hour.
        steps = np.diff(log.clock_us.astype(np.int64)).astype(np.int32).astype(np.int64)
        times = steady_times(path, np.concatenate([[0], steps.cumsum()]) * 1e-6)
    power = abs2(channel).mean(dim=(0, 2, 3, 4))
    if power[0] < power.max() / 100:
        warnings.warn(
            f"{path}: the first antenna, which is used by default, is over 20 dB weaker than antenna "
            f"{int(power.argmax()) + 1}; it may not be connected",
            stacklevel=2,
        )
    return Recording(path.name, channel, subcarriers, False, times)


def steady_times(path: Path, times: np.ndarray) -> Tensor:
    """`times` with each of a few steps back, as when a clock is set, replaced by the usual interval."""
    steps = np.diff(times)
    back = steps < 0
    if back.sum() > max(1, len(steps) // 10) or (back.any() and back.all()):
        raise InputError(f"{path}: its times go back at {back.sum()} of {len(times)} packets; sort them")
    if back.any():
        warnings.warn(
            f"{path}: the clock steps back {back.sum()} time(s), first at packet {back.argmax() + 1}; "
            "took the usual interval there",
            stacklevel=2,
        )
        times = times[0] + np.concatenate([[0], np.where(back, np.median(steps[~back]), steps).cumsum()])
    return torch.from_numpy(times)


def without_junk(path: Path, recording: Recording) -> Recording:
    """A packet log with zeros in its junk bins. It keeps its width, which a grid or a prior may rely on."""
    junk, tones = junk_tones(recording.channel), recording.channel.shape[-1]
    if junk.any():
        _name_junk(path, "zeroed the tones", recording.positions()[junk])
    empty = junk | ~recording.channel.flatten(0, 3).any(dim=0)
    if tones >= 64 and empty[tones // 2 - 2 : tones // 2 + 3].all() and not empty[-3:].any():
        warnings.warn(f"{path}: its guard bins lie in the middle; give --tone-order fft", stacklevel=2)
    return recording._replace(channel=recording.channel * ~junk)


def junk_tones(channel: Tensor) -> Tensor:
    """bool [tone]: the bins of a packet log [1, rx, tx, packet, tone] that hold something, but no channel.

    A channel turns with each packet's phase. Junk is a fixed word, anywhere; or it ignores those turns
    and lies at the band's edges or its centre, since elsewhere it could be a deep fade.
    """
    link = channel[0, 0, 0, :_PROBED_PACKETS].to(torch.complex128)
    tones, filled = link.shape[1], link.any(dim=0)
    if len(link) < _FEWEST_PACKETS or tones < 16 or not filled.any():
        return torch.zeros_like(filled)
    repeats = (link[1:] == link[:-1]).double().mean(dim=0)
    junk = filled & (repeats > 0.9) & (repeats[filled].median() < 0.5)
    turns = (link[1:] * link[:-1].conj()).sgn() * ~junk
    ramp = fit_phase_ramp(turns, torch.arange(tones).double())
    agreement = (turns * phasor(-ramp)).real.mean(dim=0)
    usual = agreement[filled].median()
    astray = agreement < 0.4 * usual
    if usual > 0.6 and astray.sum() < tones / 3:
        is_whole_fft = tones & (tones - 1) == 0
        for run in (torch.arange(tones), torch.arange(tones).flip(0)):
            junk[run] |= astray[run].cumprod(dim=0).bool() & is_whole_fft
            inner = run[run.tolist().index(tones // 2) :]
            junk[inner] |= astray[inner].cumprod(dim=0).bool() & (is_whole_fft or tones % 2 == 1)
    return junk & filled


def _name_junk(path: Path, action: str, positions: Tensor) -> None:
    runs = np.split(positions.numpy(), np.flatnonzero(positions.diff() > 1) + 1)
    named = ", ".join(f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs)
    warnings.warn(f"{path}: {action} that hold no channel, counted from DC: {named}", stacklevel=3)
