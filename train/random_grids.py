"""The randomised grids that `auto` trains on, as variations of its training config."""

import numpy as np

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
