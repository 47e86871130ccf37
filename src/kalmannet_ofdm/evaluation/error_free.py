"""An upper bound on the bit error rate at a point where no bit was wrong.

N clean frames bound the rate of failed frames by about 3.8/N, and say nothing of how many bits a
failure takes. That share is measured at a lower SNR, where it is if anything larger.
"""

from collections.abc import Callable, Sequence

from kalmannet_ofdm.evaluation.monte_carlo import Row

_STEP_DB, _STEPS = 6.0, 20
# A few failures alone would miss the long bursts.
_ENOUGH_FAILURES = 0.25


def bound_error_free(row: Row, others: Sequence[Row], probe: Callable[[str, float], Row]) -> None:
    """Lower the upper bounds in `row` of the bit error rates that are zero.

    Args:
        others: the rows of other SNRs. The bound stays under this receiver's at any lower one.
        probe: gives the row of a receiver at an SNR, from a few frames.
    """
    name, snr_db = row["receiver"], row["snr_db"]
    lower = [other for other in others if other["receiver"] == name and other["snr_db"] < snr_db]
    for bits, failures in (("ber", "fer"), ("coded_ber", "bler")):
        if row.get(bits) != 0:
            continue
        probes = (probe(name, snr_db - _STEP_DB * step) for step in range(1, _STEPS + 1))
        failing = next((found for found in probes if found[failures] >= _ENOUGH_FAILURES), None)
        share = 1.0 if failing is None else failing[bits] / failing[failures]
        row[f"{bits}_high"] = min(
            [share * row[f"{failures}_high"], *(other[f"{bits}_high"] for other in lower)]
        )
