"""Classical and learned receivers, behind one interface."""

from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.receivers.bands import MultiUserReceiver, SubBandReceiver
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.imm import ImmReceiver
from kalmannet_ofdm.receivers.learned.unrolled import UnrolledReceiver
from kalmannet_ofdm.receivers.loop import KalmanReceiver, View
from kalmannet_ofdm.receivers.stream import StreamingReceiver

__all__ = [
    "ImmReceiver",
    "KalmanReceiver",
    "MultiUserReceiver",
    "Observation",
    "Receiver",
    "Reception",
    "StreamingReceiver",
    "SubBandReceiver",
    "UnrolledReceiver",
    "View",
]
