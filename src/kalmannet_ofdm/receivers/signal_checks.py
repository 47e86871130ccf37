"""Whether the data are what the grid says: its constellation, and its bit labels.

The labels do not fit if over a fifth of the symbols are wrong, and other labels put at least 30 % of those
right. The constellation does not fit if, equalised by the pilots alone, the clearest quarter of the cells
forms tight clusters that are not its points. That needs about 17 dB after combining for 16 points. Points
without a name need two frames or more, and are found up to 64.
"""

import math

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from kalmannet_ofdm._base.tensors import abs2
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.constellation import BITS_PER_SYMBOL, all_labels
from kalmannet_ofdm.phy.detection.linear import equalise
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.points import LABELS, PSK_BITS, gray_psk, own_points, qam_points, unit_power
from kalmannet_ofdm.receivers.base import Receiver

_FEWEST_CELLS, _MOST_CELLS, _MOST_FRAMES = 64, 1024, 8
# Mean squared distance to the nearest point, over the squared spacing. Cells that fall anywhere give 1/6.
_RESOLVED = 1 / 20
# In nats a cell: what a rival must gain, and what a name may lose against clusters that were fitted freely.
_MARGIN, _NAME_BONUS = 0.5, 0.3


def _commonest(grid: Grid) -> tuple[int, Tensor, Tensor]:
    """The bits that most data symbols have, where those are [block, tone, stream], and their points."""
    bits = grid.cell_bits()
    size, points = int(bits[bits > 0].mode()[0]), own_points(grid)
    return size, bits == size, qam_points(size, grid.labels) if points is None else points


def wrong_labels(grid: Grid, llr: Tensor, bits: Tensor) -> list[str]:
    """A sentence if the true `bits` [frame, bit] agree with the decisions far better under other labels."""
    if not grid.num_bits or grid.differential:
        return []
    size, cells, points = _commonest(grid)
    chosen = (grid.bit_mask() & cells.unsqueeze(3))[grid.bit_mask()]
    weights = 2 ** torch.arange(size - 1, -1, -1)
    decided, given = ((x.cpu()[:, chosen].reshape(-1, size) * weights).sum(dim=1) for x in (llr > 0, bits))
    wrong = float((decided != given).double().mean())
    if wrong < 0.2 or len(decided) < _FEWEST_CELLS:
        return []
    fits = {
        advice: float((label_of[decided] != given).double().mean())
        for advice, label_of in _other_labels(grid, size, points).items()
    }
    # Any table at all is fitted to half the symbols, and judged on the others.
    counts = torch.bincount(decided[::2] * len(points) + given[::2], minlength=len(points) ** 2)
    table = torch.from_numpy(linear_sum_assignment(counts.view(len(points), -1), maximize=True)[1])
    other = "another labelling, or the pilots' phase is off; list grid.points in the order of your labels"
    fits[other] = float((table[decided[1::2]] != given[1::2]).double().mean()) + 0.05
    best = min(fits, key=fits.__getitem__)
    if fits[best] > wrong - max(0.3 * wrong, 3 / math.sqrt(len(decided))):
        return []
    return [f"the true bits do not fit the grid's bit labels, so the BER means nothing. They fit {best}"]


def _other_labels(grid: Grid, size: int, points: Tensor) -> dict[str, Tensor]:
    """By what to say of it, the label that each of `points` has in another labelling."""
    labels, weights = all_labels(size), 2 ** torch.arange(size)
    found = {}
    for name in LABELS if own_points(grid) is None else ():
        found[f"the labels {name}; set grid.labels={name}"] = _distances(
            points, qam_points(size, name)
        ).argmin(1)
    found["the same labels with each symbol's bits in the reverse order"] = (labels * weights).sum(dim=1)
    found["the same labels with every bit inverted"] = len(points) - 1 - torch.arange(len(points))
    return found


def _distances(symbols: Tensor, points: Tensor) -> Tensor:
    return abs2(symbols.unsqueeze(1) - points)


@torch.no_grad()
def wrong_constellation(receiver: Receiver, y: Tensor, noise_var: Tensor | None, pilots: Tensor) -> list[str]:
    """A sentence if the data fall into clear clusters that are not the grid's points.

    The channel comes from the pilots alone, since decisions would turn it to suit the wrong points. `y` and
    `noise_var` [frame] are at the receiver's scale, and `pilots` is [frame, tx, symbol, tone].
    """
    grid = receiver.grid
    if not grid.num_bits or grid.differential:
        return []
    _, cells, stated = _commonest(grid)
    some = slice(None, None, math.ceil(len(y) / _MOST_FRAMES))
    try:
        found = _clearest(
            receiver, y[some], None if noise_var is None else noise_var[some], pilots[some], cells
        )
    except InputError:
        return []
    symbols, frame = found
    if len(symbols) < _FEWEST_CELLS:
        return []
    # Clusters must carry over to other frames, which a frame's own phase error does not.
    is_judged = frame % 2 == 0
    judged, fitted = symbols[is_judged], symbols[~is_judged]
    if len(judged) < _FEWEST_CELLS // 2:
        judged, fitted = symbols, symbols[:0]
    score, spread = _fit(judged, stated)
    if spread < _RESOLVED:
        return []
    rivals = {name: qam_points(bits) for name, bits in BITS_PER_SYMBOL.items() if bits <= 8}
    rivals |= {name: gray_psk(bits) for name, bits in PSK_BITS.items()}
    fits = {
        f"{name}; set the modulation to that": (*_fit(judged, x), _NAME_BONUS) for name, x in rivals.items()
    }
    for points in _clusters(fitted):
        advice = f"{len(points)} other points, or points that are turned; give them as grid.points"
        fits[advice] = (*_fit(judged, points), 0.0)
    better = {
        x: own + bonus
        for x, (own, spread, bonus) in fits.items()
        if own > score + _MARGIN and spread < _RESOLVED
    }
    if not better:
        return []
    best = max(better, key=better.__getitem__)
    return [f"the data do not fit the grid's constellation, so the LLRs mean nothing. They fit {best}"]


def _clearest(
    receiver: Receiver, y: Tensor, noise: Tensor | None, pilots: Tensor, cells: Tensor
) -> tuple[Tensor, Tensor]:
    """The equalised symbols of those `cells` whose channel is strongest and best known, and their frames."""
    grid, device = receiver.grid, receiver.layout.pilots.device
    power = abs2(y).mean(dim=(1, 2, 3))
    noise = 0.01 * power if noise is None and not receiver.finds_levels else noise
    estimate = receiver.estimate_from_pilots(y.to(device), noise, pilots)
    channel, variance = (x.cpu() for x in estimate)
    y, floor = y.cpu().to(channel), (0.01 * power if noise is None else noise).cpu().to(variance)
    blocks = equalise(grid, y, channel, floor).unflatten(2, (-1, grid.num_slots)).permute(0, 2, 4, 3, 1)
    symbols = grid.space_time_code.decode(blocks)
    links = channel[:, :, :, :: grid.num_slots].permute(0, 3, 4, 1, 2)
    strength = abs2(links).sum(dim=(3, 4)).unsqueeze(3)
    if grid.space_time_code.is_multiplexing and not grid.tone_pairs:
        gram = links.mH @ links + (floor + 1e-6 * power.to(floor) + 1e-30).view(-1, 1, 1, 1, 1) * torch.eye(
            grid.num_tx
        )
        strength = 1 / torch.linalg.inv_ex(gram)[0].diagonal(dim1=3, dim2=4).real
    doubt = variance[:, :, :, :: grid.num_slots].mean(dim=(1, 2)) + floor.view(-1, 1, 1)
    clarity = (strength / doubt.unsqueeze(3)).expand_as(symbols)[:, cells].nan_to_num(0.0, 0.0, 0.0)
    best = clarity.flatten().topk(min(clarity.numel() // 4, _MOST_CELLS))[1]
    return symbols[:, cells].flatten()[best].to(torch.complex128).nan_to_num(), best // clarity.shape[1]


def _fit(symbols: Tensor, points: Tensor) -> tuple[float, float]:
    """The log-likelihood of a cell under tight clusters, and their spread over their squared spacing.

    The scale is left to another check, and a tenth of the cells may lie anywhere.
    """
    scaled = [points] + [unit_power(points) * abs2(symbols).mean().sqrt()]
    nearest = (_distances(symbols, x).amin(dim=1).sort()[0][: int(0.9 * len(symbols))] for x in scaled)
    error = min(float(distances.mean()) for distances in nearest) + 1e-6
    spacing = float(_distances(points, points).fill_diagonal_(math.inf).amin(dim=1).median()) + 1e-12
    return -math.log(error * len(points)), error / spacing


def _clusters(symbols: Tensor) -> list[Tensor]:
    """The centres of 2, 4, 8, … clusters, as far as there are symbols enough."""
    sizes = [size for size in (2, 4, 8, 16, 32, 64) if 6 * size <= len(symbols)]
    if not sizes or not symbols.any():
        return []
    tree, found = linkage(torch.view_as_real(symbols).numpy(), "ward"), []
    for size in sizes:
        member = torch.from_numpy(fcluster(tree, size, "maxclust")).long() - 1
        sums = symbols.new_zeros(int(member.max()) + 1).index_add(0, member, symbols)
        found += [sums / member.bincount()] * (len(sums) == size)
    return found
