"""The time-domain path: IFFT, cyclic prefix, convolution, FFT."""

import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError


def ofdm_modulate(grid: Tensor, prefix: int) -> Tensor:
    """[..., symbol, tone], tones ascending → samples [..., symbol·(prefix + tone)]. Unitary."""
    tones = grid.shape[-1]
    if not 0 <= prefix <= tones:
        raise InputError(f"the prefix must be 0 to {tones} samples long, got {prefix}")
    body = torch.fft.ifft(torch.fft.ifftshift(grid, dim=-1), norm="ortho")
    return torch.cat([body[..., tones - prefix :], body], dim=-1).flatten(-2)


def ofdm_demodulate(samples: Tensor, num_tones: int, prefix: int) -> Tensor:
    """The inverse of `ofdm_modulate`."""
    if samples.shape[-1] % (num_tones + prefix):
        raise InputError(f"{samples.shape[-1]} samples do not fill symbols of {num_tones + prefix}")
    body = samples.unflatten(-1, [-1, num_tones + prefix])[..., prefix:]
    return torch.fft.fftshift(torch.fft.fft(body, norm="ortho"), dim=-1)


def convolve(samples: Tensor, taps: Tensor) -> Tensor:
    """y[q] = Σₗ hₗ[q]·x[q − l], with silence before the first sample.

    `samples` is [..., sample] and `taps` [..., tap, sample or 1]; leading axes broadcast.
    """
    count, length = samples.shape[-1], taps.shape[-2]
    padded = torch.nn.functional.pad(samples, [length - 1, 0])
    total = taps[..., 0, :] * samples
    for delay in range(1, length):
        total = total + taps[..., delay, :] * padded.narrow(-1, length - 1 - delay, count)
    return total


def through_taps(sent: Tensor, taps: Tensor, prefix: int) -> Tensor:
    """Send a grid through sample-spaced taps in the time domain, without noise.

    Args:
        sent: [frame, tx, symbol, tone].
        taps: [frame, rx, tx, tap, symbol], constant within a symbol, or [..., tap, sample] over
            all samples of the frame, prefixes included.
        prefix: in samples.

    Returns:
        The received grid [frame, rx, symbol, tone].
    """
    if taps.shape[-2] > prefix + 1:
        raise InputError(f"a channel of {taps.shape[-2]} taps is longer than the prefix of {prefix} samples")
    tones = sent.shape[-1]
    if taps.shape[-1] == sent.shape[-2]:
        taps = taps.repeat_interleave(tones + prefix, dim=-1)
    samples = convolve(ofdm_modulate(sent, prefix).unsqueeze(1), taps).sum(dim=2)
    return ofdm_demodulate(samples, tones, prefix)
