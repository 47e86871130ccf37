"""The gain and the noise level of a frame."""

import math

import torch
from scipy.special import gammaincinv, polygamma
from torch import Tensor
from torch.nn.functional import avg_pool1d

from kalmannet_ofdm._base.tensors import abs2, total_power
from kalmannet_ofdm.estimation.evidence import mean_power, misfit, symbol_doubt, trace
from kalmannet_ofdm.estimation.outliers import excess, ordinary, received_power
from kalmannet_ofdm.phy.detection.detector import Detector
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.detection.protocol import Symbols

SNAP_DB = 4.0


def expected_misfit(
    y: Tensor, symbols: Symbols, channel: Tensor, variance: Tensor, error_gain: float
) -> Tensor:
    """E|Y − X·H|² averaged over each frame's used tones, [frame, 1, 1]: EM's estimate of the noise."""
    spread = symbol_doubt(symbols, channel, variance) + trace(symbols.coherent) * variance
    used = trace(symbols.energy) > 0
    error = (misfit(y, symbols.mean, channel) + spread / error_gain) * used
    return error.sum(dim=[1, 2], keepdim=True) / used.sum(dim=[1, 2], keepdim=True)


def noise_given_channel(
    detector: Detector, seen: Observation, channel: Tensor, variance: Tensor, steps: int
) -> Tensor:
    """EM from `seen.noise` on, with the channel held: [frame]."""
    level = seen.noise
    for _ in range(steps):
        symbols = detector(seen, channel, level + variance * detector.layout.error_gain)
        level = expected_misfit(seen.y, symbols, channel, variance, detector.layout.error_gain).clamp(
            min=1e-7
        )
    return level.flatten()


def noise_floor(seen: Observation, noise: Tensor) -> Tensor:
    """`noise` [frame, block, tone] without its bursts and narrow jammers."""
    least = (noise / seen.noise).amin(dim=1, keepdim=True).expand(-1, -1, seen.y.shape[4])
    return seen.noise * torch.constant_pad_nd(least, [12, 12], 1e30).unfold(2, 25, 1).amin(dim=3)


def _smooth_level(surprise: Tensor, weight: Tensor, present: Tensor) -> Tensor:
    """`present` [frame, 1, tone] times the mean `surprise`: of the frame, or of each tone's neighbours.

    A receiver's filters colour its noise, and so do wide interferers. The neighbours decide only where
    that explains the frame far better than chance would, and by over a dB.
    """
    count, total = weight.sum(dim=1, keepdim=True), (weight * surprise).sum(dim=1, keepdim=True) * present
    cells, least = count.sum(dim=2, keepdim=True), present.amin(dim=2, keepdim=True)
    # Two cells' worth of belief in the present level, for cells that say nothing.
    flat = (total.sum(dim=2, keepdim=True) + 2 * least) / (cells + 2)
    near_total, near_count = [25 * avg_pool1d(x, [25], [1], [12]) for x in [total, count]]
    log_ratio = ((near_total + 2 * present) / (near_count + 2) / flat).log()
    nats = -(count * log_ratio).sum(dim=2, keepdim=True)
    share = (nats / (8 + count.shape[2] / 12 + 0.02 * cells) - 1).clamp(0.0, 1.0)
    return torch.minimum(flat * (share * log_ratio).exp(), 1e3 * present)


def noise_from_cavity(
    seen: Observation,
    noise: Tensor,
    symbols: Symbols,
    channel: Tensor,
    variance: Tensor,
    pilot_cells: Tensor,
    distance: float,
    error_gain: float,
) -> Tensor:
    """The noise [frame, block, tone] that explains the misfit r of the leave-one-out `channel`.

    It is `seen.noise` at a new level, plus what `excess` finds on some cells; `noise` is the last such.
    MacKay's update of the level (Bayesian interpolation, 1992, eq. 4.10) is σ² = Σ ρ²·E|r|²/Σ ρ, where
    ρ = σ²/(σ² + e·v°) is the noise's share of a cell's misfit. Data cells count as far as their
    points, at squared `distance`, stand out of the noise: the others only echo the assumed level.
    A `distance` of 0 says that they have not been detected.
    """
    samples, data = seen.y.shape[2] * seen.y.shape[3], seen.data[:, 0, 0] * float(distance > 0)
    floor = noise_floor(seen, noise)
    error = trace(symbols.energy) * variance / error_gain
    doubt = symbol_doubt(symbols, channel, 0 * variance) / error_gain
    # An antenna that is switched off has no noise either.
    live = (total_power(seen.y, [1, 3, 4]) > 0).to(noise.dtype).mean(dim=1).clamp(min=1e-3)[:, None, None]
    unexplained = (misfit(seen.y, symbols.mean, channel) + doubt) / live
    # A frame that is still filling has pilot cells that hold nothing yet, not even noise.
    pilots = pilot_cells * (unexplained > 0)
    clarity = (distance * mean_power(channel) * channel.shape[2] / (floor + variance)).square()
    share = floor / (floor + error)
    weight = (pilots + data * clarity / (clarity + 64)) * share * (floor / noise).square()
    surprise = unexplained / (floor + error)
    weight = ordinary(surprise, weight, samples) * seen.y.shape[2]
    level = seen.noise * _smooth_level(surprise, weight, (floor / seen.noise)[:, :1])

    expected = level + error * (level / floor).clamp(1.0, 1e3)
    if distance == 0:
        return level + (excess(unexplained / expected, pilots.to(noise.dtype), samples) - 1) * expected
    # Decisions cannot speak against the pilots, or a wrong lock would hold. A pilot keeps what it had.
    kept = torch.minimum(noise - floor, 4 * unexplained) * pilots
    return level + torch.maximum((excess(unexplained / expected, data, samples) - 1) * expected, kept)


def noise_of_empty_tones(seen: Observation, used: Tensor) -> Tensor:
    """The median power of the null tones, [frame, 1, 1], which a spur at DC does not move."""
    power = mean_power(seen.y)
    # A frame that is still filling has blocks that hold nothing.
    power = power.sum(dim=1) / (power > 0).sum(dim=1).clamp(min=1)
    return torch.where(used, float("nan"), power).nanmedian(dim=1)[0][:, None, None]


def channel_power(seen: Observation, cells: Tensor, noise: Tensor) -> Tensor:
    """The mean power of each frame's channel, [frame, 1, 1], from the `cells` that are weighed in."""
    power, sent = received_power(seen)
    count = cells.sum(dim=[1, 2], keepdim=True) + 1e-6
    received, noise = [(x * cells).sum(dim=[1, 2], keepdim=True) / count for x in [power, noise]]
    signal = torch.maximum(received - noise, 0.1 * received)
    return (signal * count / ((sent * cells).sum(dim=[1, 2], keepdim=True) + 1e-6)).clamp(min=1e-20)


def estimate_gain(y: Tensor, noise_var: Tensor | None, cells: Tensor, *, each_frame: bool | None) -> Tensor:
    """The RMS amplitude of the channel, float64 [frame], from the power on `cells` [symbol, tone].

    Unless `each_frame` says, one gain serves all frames if fading can explain how they differ. A common
    gain within 4 dB of a power of ten is taken as that power: fading moves the estimate by about as
    much, normalised data passes unchanged, and a change of units changes nothing.
    """
    total = torch.cat(
        [abs2(part[..., cells].to(torch.complex128)).mean(dim=(1, 2)) for part in y.split(1024)]
    )
    signal = total if noise_var is None else total - noise_var
    if each_frame is None:
        each_frame = _differ_beyond_fading(total, y.shape[1])
    if not each_frame:
        # No fading lifts a frame so far above the median, so that one holds a burst.
        is_usual = total <= 30 * total[total > 0].median().nan_to_num()
        total, signal = total[is_usual].mean(), signal[is_usual].mean()
    gain = torch.where(total > 0, torch.maximum(signal, 0.01 * total).sqrt(), 1.0)
    if not each_frame:
        decade = 10.0 ** round(math.log10(gain))
        gain = gain.new_tensor(decade) if abs(20 * math.log10(gain / decade)) <= SNAP_DB else gain
    return gain.expand(len(y))


def _differ_beyond_fading(power: Tensor, antennas: int) -> bool:
    """Flat Rayleigh fading spreads the frames' power the most: as a gamma variable of shape `antennas`."""
    level = power[power > 0].log()
    if len(level) < 2:
        return False
    spread = math.sqrt(polygamma(1, antennas))
    lowest, highest = (math.log(gammaincinv(antennas, q) / antennas) for q in (1e-6, 1 - 1e-6))
    outlying = level.min() - level.median() < lowest - 1 or level.max() - level.median() > highest + 1
    return bool(outlying or level.std() > spread * (1 + 2.5 / len(level) ** 0.5))


def path_gain(y: Tensor, noise_var: Tensor, used: Tensor) -> Tensor:
    """Each frame's RMS amplitude [frame], or 1 where fading alone could have taken it from there."""
    total = (abs2(y).mean(dim=(1, 2)) * used).sum(dim=1) / used.sum()
    # Far below the noise, the signal's power cannot be measured.
    signal, unknown = total - noise_var, 0.1 * total
    is_usual = (signal + unknown > 0.05) & (signal - unknown < 5.0)
    return torch.where(is_usual | (total == 0), 1.0, torch.maximum(signal, unknown).sqrt())
