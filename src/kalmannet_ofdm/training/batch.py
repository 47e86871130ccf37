"""What one step trains on."""

from typing import NamedTuple

from torch import Tensor


class Hidden(NamedTuple):
    """Pilots that were taken out of a batch, and zeros elsewhere."""

    y: Tensor
    pilots: Tensor


class Batch(NamedTuple):
    y: Tensor
    noise_var: Tensor  # [frame]
    pilots: Tensor | None
    target_llr: Tensor  # what the receiver's LLRs should be, [frame, bit]
    channel: Tensor | None  # the true channel, where it is known
    bits: Tensor | None = None  # [frame, bit], likewise
    hidden: Hidden | None = None
