"""Slow, plain implementations that share no code with the package."""

import itertools
import math

import torch

CDOUBLE = torch.complex128


def randn(*shape):
    return torch.randn(*shape, dtype=CDOUBLE)


def joint_prior(transition, process_cov, mean, cov, steps):
    """The mean [steps·n, columns] and covariance of all states at once."""
    n = len(cov)
    power = [torch.linalg.matrix_power(transition, k) for k in range(steps)]
    mixing = torch.cat(
        [torch.cat([power[t - s] if s <= t else 0 * cov for s in range(steps)], 1) for t in range(steps)]
    )
    sources = torch.block_diag(cov, *[process_cov] * (steps - 1))
    return mixing[:, :n] @ mean, mixing @ sources @ mixing.mH


def condition(mean, cov, matrix, y, noise):
    """The posterior given y = matrix·x + CN(0, noise), and the log density of y."""
    total = matrix @ cov @ matrix.mH + noise
    gain = cov @ matrix.mH @ torch.linalg.inv(total)
    error = y - matrix @ mean
    quadratic = (error.conj() * torch.linalg.solve(total, error)).real.sum()
    log_density = -quadratic - y.shape[1] * torch.linalg.slogdet(math.pi * total)[1]
    return mean + gain @ error, cov - gain @ matrix @ cov, log_density


def qam(bits_per_symbol):
    """Labels and points of 3GPP TS 38.211 section 5.1, with real BPSK."""
    labels = torch.tensor(list(itertools.product((0, 1), repeat=bits_per_symbol)))
    s = (1.0 - 2 * labels).double().T
    points = {
        1: lambda: s[0] + 0j,
        2: lambda: (s[0] + 1j * s[1]) / 2**0.5,
        4: lambda: (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / 10**0.5,
        6: lambda: (s[0] * (4 - s[2] * (2 - s[4])) + 1j * s[1] * (4 - s[3] * (2 - s[5]))) / 42**0.5,
        8: lambda: (
            (s[0] * (8 - s[2] * (4 - s[4] * (2 - s[6]))) + 1j * s[1] * (8 - s[3] * (4 - s[5] * (2 - s[7]))))
            / 170**0.5
        ),
    }
    return labels, points[bits_per_symbol]()


def llr_by_enumeration(log_weight, labels):
    """`log_weight` [..., candidate] and `labels` [candidate, bit] → [..., bit]."""
    each = log_weight.unsqueeze(-1)
    ones = each.masked_fill(labels == 0, -math.inf).logsumexp(-2)
    return ones - each.masked_fill(labels == 1, -math.inf).logsumexp(-2)


def bit_error_rate(llr, bits):
    return float(((llr > 0) != bits).double().mean())


def assert_close(found, wanted, tolerance):
    """The largest error, relative to the largest value."""
    assert found.shape == wanted.shape
    assert float((found - wanted).detach().abs().max()) <= tolerance * float(wanted.detach().abs().max())
