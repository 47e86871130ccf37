"""The link: grid, modulation, space-time and channel codes, OFDM."""

from kalmannet_ofdm.phy.fec.codecs import make_codec
from kalmannet_ofdm.phy.fec.coding import Coding
from kalmannet_ofdm.phy.fec.convolutional import Codec
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.ofdm import ofdm_demodulate, ofdm_modulate, through_taps
from kalmannet_ofdm.phy.space_time import SpaceTimeCode
from kalmannet_ofdm.phy.transmitter import Transmitter

__all__ = [
    "Codec",
    "Coding",
    "Grid",
    "SpaceTimeCode",
    "Transmitter",
    "make_codec",
    "ofdm_demodulate",
    "ofdm_modulate",
    "through_taps",
]
