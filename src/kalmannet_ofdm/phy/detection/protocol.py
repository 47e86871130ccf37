"""What the receiver's loop asks of a detector."""

from typing import NamedTuple, Protocol

from torch import Tensor


class Symbols(NamedTuple):
    """Posterior moments of the block X (slots × antennas) that was sent on each tone.

    A link matrix is [frame, block, tx, tx, tone], or real [frame, block, 1, 1, tone] where it is
    a multiple of the identity, as it is for an orthogonal code.
    """

    mean: Tensor  # E[X], [frame, block, slot, tx, tone]
    energy: Tensor  # E[XᴴX], a link matrix
    coherent: Tensor  # E[X]ᴴ·E[X], a link matrix
    llr: Tensor | None  # extrinsic, [bit, symbol, frame, block, tone]


class SoftDetector(Protocol):
    """A module that separates the symbols of each tone. `Detector` applies one to a grid."""

    def forward(
        self,
        y: Tensor,
        channel: Tensor,
        noise: Tensor,
        prior_llr: Tensor | None,
        order: Tensor | None,
        hard: bool,
        with_llr: bool,
    ) -> Symbols:
        """The symbols' posterior on every cell, data or not. Axes of size 1 broadcast.

        Args:
            y: [frame, block, rx, slot, tone].
            channel: [frame, block, rx, tx, tone].
            noise: [frame, block, tone], channel error included.
            prior_llr: a decoder's, [bit, symbol, frame, block, tone].
            order: each symbol's bits, [symbol, 1, block, tone]; None where all have the same.
            hard: take the likeliest symbols as certain.
            with_llr: whether `Symbols.llr` is needed.
        """
