"""What the receiver's loop asks of a decoder."""

from typing import NamedTuple, Protocol

from torch import Tensor


class Decoded(NamedTuple):
    """What one turn of a decoder gives. LLRs are log P(1)/P(0)."""

    extrinsic: Tensor  # what the code says of each bit beyond its own LLR, [frame, bit]
    messages: Tensor | None = None  # whatever the decoder wants back in the next turn
    bits: Tensor | None = None  # the message as decoded so far, uint8 [frame, ...]
    passed: Tensor | None = None  # bool [frame, codeword]: which have passed their CRC


class SoftDecoder(Protocol):
    """A module that sharpens the detector's LLRs. It holds no state between calls."""

    def iterate(self, llr: Tensor, messages: Tensor | None) -> Decoded:
        """One turn on `llr` [frame, bit], given the `messages` of the last turn, or None at first."""
