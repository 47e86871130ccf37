"""Measured channels on disk: arrays of responses, and Wi-Fi CSI logs."""

import numpy as np
import torch

from kalmannet_ofdm.channels.recordings import Recording
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.arrays import ArrayFile, open_arrays
from kalmannet_ofdm.io.csi_logs import read_csi_log
from kalmannet_ofdm.io.files import PathLike, existing_file
from kalmannet_ofdm.io.frames import check_version
from kalmannet_ofdm.io.layout import Layout, locate, missing, read_complex


def read_recording(path: PathLike, layout: Layout | None = None) -> Recording:
    """A file's measured channel.

    `csi` [packet, tone, rx, tx] is a packet log: each packet has its own gain, phase and slope.
    `channel` [frame, rx, tx, symbol, tone] is coherent within a frame, and with two axes is
    [symbol, tone]. `subcarrier` and `time_s` are optional. A .dat file is an Intel 5300 log.
    """
    layout, source = layout or Layout(), existing_file(path)
    if source.suffix.lower() == ".dat":
        return read_csi_log(source)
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
        subcarriers = _vector(file, "subcarrier", channel.shape[-1], layout)
        times = _vector(file, "time_s", channel.shape[-2], layout)
    return Recording(source.name, channel, subcarriers, role == "channel", times)


def _with_usual_axes(file: ArrayFile, names: tuple[str, ...], role: str, layout: Layout) -> Layout:
    """Nothing fixes these arrays' sizes, so only the usual orders are taken without being named."""
    if role in layout.axes or layout.matlab:
        return layout
    shape = file.entries[names[0]].shape
    is_plane = len(shape) == 2 or (
        len(shape) == 3 and shape[-1] == 2 and np.isrealobj(file.read(names[0])) and len(names) == 1
    )
    usual = "symbol,tone,rx,tx" if role == "csi" else "symbol,tone" if is_plane else None
    return layout if usual is None else layout.replace(axes={**layout.axes, role: usual})


def _vector(file: ArrayFile, role: str, length: int, layout: Layout) -> torch.Tensor | None:
    names = locate(file, role, layout)
    if names is None:
        return None
    values = file.read(names[0]).reshape(-1).real.astype(np.float64)
    if role == "subcarrier" and layout.tone_order == "fft":
        values = np.fft.fftshift(values)
    if (
        len(values) != length
        or not np.isfinite(values).all()
        or (np.diff(values) < (role == "subcarrier") * 1e-9).any()
    ):
        raise InputError(f"{file.path}: {role} must hold {length} ascending values")
    return torch.from_numpy(values)
