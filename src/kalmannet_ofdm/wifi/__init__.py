"""IEEE 802.11a/g/p: a transmitter, and a decoder around the package's receivers."""

from kalmannet_ofdm.io.iq import read_iq
from kalmannet_ofdm.wifi.decoder import Packet, decode
from kalmannet_ofdm.wifi.pcap import write_pcap
from kalmannet_ofdm.wifi.transmitter import transmit

__all__ = ["Packet", "decode", "read_iq", "transmit", "write_pcap"]
