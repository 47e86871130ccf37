"""Measured channels on disk: arrays of responses, and Wi-Fi CSI logs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmannet_ofdm.channels.recordings import Recording
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.arrays import ArrayFile, is_container, open_arrays
from kalmannet_ofdm.io.csi_logs import read_csi_log, steady_times, without_junk
from kalmannet_ofdm.io.files import PathLike, existing_file, first_bytes, is_text
from kalmannet_ofdm.io.frames import check_version
from kalmannet_ofdm.io.layout import Layout, locate, missing, read_complex


def read_recording(path: PathLike, layout: Layout | None = None) -> Recording:
    """A file's measured channel.

    `csi` [packet, tone, rx, tx] is a packet log: each packet has its own gain, phase and slope.
    `channel` [frame, rx, tx, symbol, tone] is coherent within a frame, and with two axes is
    [symbol, tone]. `subcarrier` and `time_s` are optional. Cards' own logs are read too.
    """
    layout, source = layout or Layout(), existing_file(path)
    if not is_container(head := first_bytes(source)):
        if log := read_csi_log(source):
            return log
        if not is_text(head):
            raise InputError(
                f"{source}: not an .npz, .npy, .pt, HDF5, .mat or text file, and not an Intel 5300 CSI log, "
                "nor one of Atheros, Nexmon (as pcap, not pcapng) or an ESP32"
            )
    with open_arrays(source) as file:
        check_version(file)
        names = None if "channel" in layout.variables else locate(file, "csi", layout, "csi" in layout.axes)
        role = "csi" if names else "channel"
        names = names or locate(file, "channel", layout, only_candidate=True)
        if names is None:
            raise missing(file, "channel")
        order = ("symbol", "tone", "rx", "tx") if role == "csi" else ("frame", "rx", "tx", "symbol", "tone")
        array = read_complex(
            file, names, role, dict.fromkeys(order), _with_usual_axes(file, names, role, layout)
        )
        channel = torch.tensor(array.transpose(2, 3, 0, 1)[None] if role == "csi" else array)
        tones = _tones(file, channel.shape[-1], layout)
        clock = _vector(file, "time_s", channel.shape[-2], layout)
    times = None if clock is None else steady_times(source, clock)
    recording = Recording(source.name, channel, tones, role == "channel", times)
    return recording if recording.coherent else without_junk(source, recording)


class Superimposed(NamedTuple):
    """Several inputs' pilots, received on the same tones."""

    received: Recording  # y as a channel with one tx
    pilots: Tensor  # complex128 [period, input, tone]
    channel: Tensor | None  # the truth, [frame, rx, input, time, tone]


def read_superimposed(path: PathLike, layout: Layout | None = None) -> Superimposed:
    """`y` [frame, rx, symbol, tone], `pilots` [tx, symbol, tone] that repeat, and optionally `channel`."""
    layout = layout or Layout()
    with open_arrays(path) as file:
        check_version(file)

        def read(role: str, **sizes: int | None) -> Tensor:
            if (names := locate(file, role, layout)) is None:
                raise missing(file, role)
            usual = _with_usual_axes(file, names, role, layout)
            return torch.tensor(read_complex(file, names, role, sizes, usual))

        y = read("y", frame=None, rx=None, symbol=None, tone=None)
        frames, rx, length, tones = y.shape
        pilots, channel = read("pilots", tx=None, symbol=None, tone=tones).transpose(0, 1), None
        if locate(file, "channel", layout):
            channel = read("channel", frame=frames, rx=rx, tx=pilots.shape[1], symbol=length, tone=tones)
        received = Recording(file.path.name, y[:, :, None], _tones(file, tones, layout))
    # Pilots that are written out for every symbol still repeat.
    periods = (p for p in range(1, len(pilots) + 1) if len(pilots) >= length or len(pilots) % p == 0)
    period = next(p for p in periods if pilots[p:].equal(pilots[:-p]))
    return Superimposed(received, pilots[:period].to(torch.complex128), channel)


def _tones(file: ArrayFile, count: int, layout: Layout) -> Tensor | None:
    tones = _vector(file, "subcarrier", count, layout)
    if tones is None:
        return None
    tones = np.fft.fftshift(tones) if layout.tone_order == "fft" else tones
    if (np.diff(tones) < 1e-9).any():
        raise InputError(f"{file.path}: subcarrier must hold {count} ascending values")
    return torch.from_numpy(tones)


def _with_usual_axes(file: ArrayFile, names: tuple[str, ...], role: str, layout: Layout) -> Layout:
    """Nothing fixes these arrays' sizes, so only the usual orders are taken without being named."""
    if role in layout.axes or layout.matlab:
        return layout
    shape = file.entries[names[0]].shape
    if role == "pilots":
        return layout.replace(axes={**layout.axes, role: "tx,tone"}) if len(shape) == 2 else layout
    is_plane = len(shape) == 2 or (
        len(shape) == 3 and shape[-1] == 2 and np.isrealobj(file.read(names[0])) and len(names) == 1
    )
    usual = "symbol,tone,rx,tx" if role == "csi" else "symbol,tone" if is_plane else None
    return layout if usual is None else layout.replace(axes={**layout.axes, role: usual})


def _vector(file: ArrayFile, role: str, length: int, layout: Layout) -> np.ndarray | None:
    names = locate(file, role, layout)
    if names is None:
        return None
    values = file.read(names[0]).reshape(-1).real.astype(np.float64)
    if len(values) != length or not np.isfinite(values).all():
        raise InputError(f"{file.path}: {role} must hold {length} ascending values")
    return values
