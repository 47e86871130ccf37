"""IEEE 802.11a/g/p: a transmitter, and a decoder around the package's receivers.

The training fields give the timing, carrier offset, DC offset and noise level. A packet whose short field
was cut off by the recorder is found from the long one. The four pilots give the residual offset and the
clock error by a search, and the phase noise by a Kalman smoother. The FFT window is placed to keep the most
power inside the prefix. Packets of one rate and duration run as a batch.
"""

from kalmannet_ofdm.io.iq import read_iq
from kalmannet_ofdm.wifi.decoder import Packet, decode
from kalmannet_ofdm.wifi.pcap import write_pcap
from kalmannet_ofdm.wifi.transmitter import transmit

__all__ = ["Packet", "decode", "read_iq", "transmit", "write_pcap"]
