import numpy as np
import pytest

import kalmannet_ofdm as kn


@pytest.mark.parametrize("taps", [{0: 1, 15: 0.6j}, {0: 0.6, 14: -1}, {0: 0.7, 7: 1j, 13: 0.5}])
@pytest.mark.parametrize("receiver", ["ep", "turbo"])
def test_any_echo_inside_the_prefix_decodes_at_any_path_loss(taps, receiver):
    rng = np.random.default_rng(0)
    response = np.zeros(16, complex)
    response[list(taps)] = list(taps.values())
    messages = [rng.bytes(60) for _ in range(4)]
    # Packets with and without the echo share a batch.
    packets = [
        np.convolve(kn.wifi.transmit(message, 54).numpy(), response if i % 3 else [1])
        for i, message in enumerate(messages)
    ]
    samples = np.concatenate([np.pad(packet, 300) for packet in packets])
    samples = 1e-6 * (samples + rng.normal(size=(len(samples), 2)) @ [1, 1j] * 1.5e-3)
    assert [packet.psdu[:-4] for packet in kn.wifi.decode(samples, receiver)] == messages
