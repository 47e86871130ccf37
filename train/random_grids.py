"""The randomised grids that `auto` trains on, as variations of its training config."""

import numpy as np
import torch

import kalmannet_ofdm as kn

LAYOUTS = ("comb", "scattered", "sparse", "preamble", "streams", "comb", "sparse", "streams", "scattered")


def pilot_mask(layout, blocks, tones, prefix, rng):
    block, tone = np.ogrid[:blocks, :tones]
    step = int(rng.integers(2, max(3, min(9, round(0.9 / prefix)))))
    if layout in ("comb", "streams"):
        count = min(int(rng.choice([1, 2, 2, 3, 4])), blocks // 3)
        symbols = np.linspace(min(2, blocks // 5), blocks - 1 - blocks // 6, count).round()
        return np.isin(block, symbols) & (tone % (1 if layout == "streams" else step) == 0)
    if layout == "scattered":
        shifts = int(rng.integers(2, 5))
        return (tone - step * block) % (step * shifts) == 0
    if layout == "sparse":
        return rng.random((blocks, tones)) < rng.uniform(0.035, 0.08) * max(1.0, prefix / 0.3)
    return (block < rng.integers(1, 3)) | (tone % 13 == 6)


def stream_pilots(mask, streams, rng):
    """Two combs, as in an NR uplink. A third and a fourth stream share them under a cover code."""
    tone = np.arange(mask.shape[1])
    values = mask * np.exp(0.25j * np.pi * (2 * rng.integers(4, size=mask.shape) + 1)) * (2 / streams) ** 0.5
    return np.stack([values * (tone % 2 == j % 2) * (-1.0) ** (j // 2 * (tone // 2)) for j in range(streams)])


def variation(index, alamouti_share, co_located):
    rng = np.random.default_rng([2024, index])
    layout = LAYOUTS[index % len(LAYOUTS)]
    prefixes = {"streams": [0.07], "preamble": [0.125, 0.25], "sparse": [0.07, 0.125, 0.25, 0.25, 0.35]}
    prefix = float(rng.choice(prefixes.get(layout, [0.07, 0.07, 0.125, 0.25])))
    # A band of `rank` columns; some grids have three, which pool what they learn.
    width = int(np.clip(rng.uniform(8, 18) / (1.65 * prefix), 20, 80)) // 4 * 4
    tones = width if layout == "preamble" or rng.random() < 0.5 else width * 5 // 2
    slots = 2 if layout in ("comb", "scattered") and rng.random() < alamouti_share else 1
    blocks = int(rng.integers(14, 25) if layout in ("sparse", "preamble") else rng.integers(10, 17)) // slots
    keys = {
        "prefix_s": prefix / 15e3,
        "modulation": str(rng.choice(["qpsk"] * 3 + ["16qam"] * 6 + ["64qam"] * 4 + ["256qam"])),
        "num_rx": int(rng.choice([1, 1, 1, 2, 2, 4] if tones < 150 else [1, 1, 2])),
    }
    mask = pilot_mask(layout, blocks, tones, prefix, rng)
    if layout == "streams":
        streams = 4 if tones < 100 and index % 4 == 0 else 2
        keys |= {"num_rx": 4, "modulation": str(rng.choice(["qpsk", "16qam", "16qam"]))}
        grid = kn.Grid.from_pilots(stream_pilots(mask, streams, rng), **keys)
    else:
        code = "alamouti" if slots == 2 else "single"
        grid = kn.Grid(
            num_tones=tones, num_ofdm_symbols=blocks * slots, space_time_code=code, pilots=mask, **keys
        )
    # No receiver follows a fast channel far from its pilots, and such frames would teach nothing.
    gaps = np.diff([-0.5, *np.flatnonzero(mask.mean(axis=1) > 0.02), blocks - 0.5]).max() * slots
    fastest = {"preamble": 0.012, "sparse": 0.025}.get(layout, min(0.06, 0.3 / gaps))
    spread = [0.05 if layout == "sparse" and index % 2 else 0.005, 0.4]
    channel = {"model": "rays", "doppler": [fastest / 40, fastest], "delay_spread": spread}
    channel["co_located"] = co_located and slots == 2
    impairments = {"noise_error_db": 3.0, "carrier_offset": fastest / 5 * (index % 3 == 0)}
    impairments["interference_probability"] = 0.3 * (index % 5 == 0)
    return {
        "base": None,
        "grid": grid.plain(),
        "channel": channel,
        "impairments": impairments,
        "prior": {"band": width},
    }


def variations(first=0, count=63, alamouti_share=0.15, co_located=False):
    return [variation(index, alamouti_share, co_located) for index in range(first, first + count)]


def odd_grid(rng):
    """Short frames, narrow grants, many antennas, large alphabets, and cells that are not ours."""
    tones, blocks = (
        int(rng.choice([12, 12, 24, 36, 48, 72])),
        int(rng.choice([1, 2, 3, 5, 7, 10, 14, 14, 14])),
    )
    antennas = int(rng.choice([1, 1, 2, 2, 4, 8]))
    streams = min(antennas, int(rng.choice([1, 1, 2, 4])))
    rows = np.unique(
        ((np.arange(rng.integers(1, 2 + blocks // 4)) + 0.5) * 4.2 + rng.integers(blocks)).astype(int)
        % blocks
    )
    step = int(rng.choice([2, 3, 4, 6] if tones > 24 else [2, 3]))
    if blocks == 1:
        streams = 1
    mask = np.isin(np.arange(blocks), rows)[:, None] & (np.arange(tones) % (step if streams == 1 else 1) == 0)
    pilots = mask[None] + 0j if streams == 1 else stream_pilots(mask, streams, rng)
    ours = np.ones_like(mask)
    if rng.random() < 0.6:
        height, width = (rng.integers(max(size // 4, 1), size + 1) for size in (blocks, tones))
        ours[height:], ours[:, width:] = False, False
        ours = np.roll(ours, (rng.integers(blocks - height + 1), rng.integers(tones - width + 1)), (0, 1))
    ours = ours & ~mask if (ours & ~mask).any() else ~mask
    bits = int(rng.choice([2, 2, 4, 6, 8, 10] if streams < 4 else [2, 4, 6]))
    return kn.Grid.from_pilots(pilots, prefix_s=0.07 / 15e3, num_rx=antennas, bits_per_cell=bits * ours)


def widened(index):
    """A grid of either kind, with bursts, jammers, bad antennas, unequal streams and few turns."""
    rng, found = np.random.default_rng([2025, index]), variation(index, 0.3, index % 2 == 0)
    if rng.random() < 0.35:
        grid = odd_grid(rng)
        channel = {"model": "rays", "doppler": [3e-4, 0.02], "delay_spread": [0.005, 0.3]}
        found = {
            "base": None,
            "grid": grid.plain(),
            "channel": channel,
            "impairments": {"noise_error_db": 3.0},
        }
    found["channel"]["power_spread_db"] = float(rng.choice([6, 6, 25]))
    if rng.random() < 0.25:
        found["impairments"] |= {"burst_probability": 0.3, "antenna_probability": 0.3}
        found["impairments"] |= {"interference_probability": 0.3, "interference_db": [10, 45]}
        found["impairments"]["interference_reach"] = int(rng.integers(3))
    turns = int(rng.choice([0, 1, 1, 2, 3, 4, 6, 6, 6, 6]))
    return {**found, "receivers": {"auto": {"iterations": turns}}}


def with_radios(index):
    """`widened`; a third of the grids with some hardware, and some with pilots alone."""
    rng, found = np.random.default_rng([2026, index]), widened(index)
    grid, kind = kn.Grid(**found["grid"]), rng.random()
    if kind < 0.08 and grid.num_slots == 1:
        empty = kn.Grid.from_pilots(
            grid.pilot_grid(), prefix_s=grid.prefix_s, num_rx=grid.num_rx, modulation="none"
        )
        return {**found, "grid": empty.plain(), "receivers": {}}
    if kind > 0.42 or grid.num_tones < 36 or grid.num_blocks < 7:
        return found
    sender = {"backoff_db": [3, 12], "clipping_db": [4, 10], "iq_gain_db": [-0.8, 0.8]}
    listener = {"carrier_offset_hz": [-2250, 2250], "linewidth_hz": [0, 45], "iq_phase_deg": [-5, 5]}
    transmitter, receiver = (
        {k: x for k, x in end.items() if rng.random() < 0.35} for end in (sender, listener)
    )
    return {**found, "hardware": {"transmitter": transmitter, "receiver": receiver}, "receivers": {}}


def with_filters(index):
    """`with_radios`; some with a filter, a noisy transmitter, or foreign cells scattered among ours."""
    rng, found = np.random.default_rng([2027, index]), with_radios(index)
    if "hardware" not in found and rng.random() < 0.45:
        found = variation(index, 0.0, False)
    grid = kn.Grid(**found["grid"])
    if rng.random() < 0.35:
        found["impairments"]["passband_db"] = float(rng.choice([6, 15, 30]))
    if rng.random() < 0.35:
        found["impairments"]["evm_db"] = [-3.0 * grid.bits_per_symbol - 20, -3.0 * grid.bits_per_symbol - 4]
    if grid.num_tx == 1 and grid.num_bits and grid.bits_per_cell is None and rng.random() < 0.3:
        ours = torch.from_numpy(rng.random(grid.data_mask().shape) > rng.uniform(0.05, 0.3))
        found["grid"] = kn.Grid.from_pilots(
            grid.pilot_grid() * rng.choice([1, 2**0.5]),
            prefix_s=grid.prefix_s,
            num_rx=grid.num_rx,
            bits_per_cell=grid.bits_per_symbol * (ours & grid.data_mask()),
        ).plain()
    return found


LATER_STAGES = {
    3: (widened, range(200, 380)),
    4: (with_radios, range(400, 580)),
    5: (with_filters, range(800, 1040)),
}
