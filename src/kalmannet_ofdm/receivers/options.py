"""The options of the loop, and which of them go together."""

from typing import Annotated, Literal

from pydantic import Field

from kalmannet_ofdm._base.settings import Caseless, Settings
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.fec.convolutional import Coding
from kalmannet_ofdm.phy.grid import Grid


class LoopOptions(Settings):
    """The options of `KalmanReceiver`.

    Attributes:
        iterations: turns of the loop; 0 estimates from the pilots alone.
        rule: `em` detects with the posterior mean. `ep` first removes each tone's own evidence,
            and counts both channel and symbol uncertainty as noise.
        schedule: `cyclic` detects all blocks, smooths, and repeats. `forward` iterates within each
            block and never looks back. `helix` is `forward`, then one backward sweep.
            `tracking` starts `cyclic` from one decision-directed forward pass.
        symbols: `soft` posterior moments, or `hard` decisions.
        tolerance: a frame stops once its estimate moves by less than this fraction of its power.
        coding: decode inside the loop, feeding the decoder's extrinsic LLRs to the detector.
        interference: find the noise's covariance over the antennas, and whiten it before detection.
        error_by_energy: count the channel's error as |s|²·v for each candidate symbol s, and not as v.
            It serves one transmit antenna and one modulation up to 256-QAM.
    """

    iterations: Annotated[int, Field(ge=0, le=1000)] = 4
    rule: Annotated[Literal["em", "ep"], Caseless] = "ep"
    schedule: Annotated[Literal["cyclic", "forward", "helix", "tracking"], Caseless] = "cyclic"
    symbols: Annotated[Literal["soft", "hard"], Caseless] = "soft"
    tolerance: Annotated[float, Field(ge=0)] = 0.0
    coding: Coding | None = None
    interference: bool = False
    error_by_energy: bool = False

    def check(self, grid: Grid, *, decodes: bool, own_detector: bool) -> None:
        """Refuse what a loop on `grid` cannot do; `decodes` says that it has a decoder."""
        if decodes and (self.schedule in ("forward", "helix") or grid.differential):
            raise InputError("decoding in the loop needs coherent QAM and a cyclic or tracking schedule")
        if decodes and self.tolerance > 0:
            raise InputError("tolerance cannot stop a receiver that decodes in the loop")
        if self.interference and self.schedule != "cyclic":
            raise InputError("rejecting interference needs the cyclic schedule")
        if own_detector and self.error_by_energy:
            raise InputError("error_by_energy is a detector of its own, so it cannot use another")
        if self.interference and self.error_by_energy:
            raise InputError("error_by_energy and interference cannot be combined")
