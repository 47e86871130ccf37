format: 1
receiver: unrolled
scenario: winner
steps: 2400
batch_size: 24
snr_db: [2, 32]
learning_rate: 5e-3
validation: {every: 600, frames: 1000, snr_db: [15, 25]}

# Other grids and channels, so that the weights do not lean on this one.
variation_share: 0.3
variations:
  - grid: {num_tones: 40, num_ofdm_symbols: 10, modulation: 64qam, pilots: {1: 7, 8: 7}}
  - grid: {num_tones: 96, num_ofdm_symbols: 7, modulation: qpsk, num_rx: 1, pilots: {1: 12, 5: 12}}
  - grid: {num_tones: 32, num_ofdm_symbols: 16, modulation: 256qam, num_rx: 4, pilots: {1: 8, 8: 4, 14: 8}}
  - grid: {num_tones: 48, space_time_code: alamouti, num_rx: 1, pilots: {0: 8, 5: 8}}
  - grid: {num_tones: 48, num_ofdm_symbols: 13, subcarrier_spacing_hz: 30e3, prefix_s: 2.3e-6,
           modulation: 64qam, num_rx: 1, pilots: {2: 24, 10: 24}}
  - base: siso
    grid: {num_tones: 48, num_ofdm_symbols: 8, pilots: 10}
    channel: {num_taps: 10, decay: 0.3, alpha: 0.94}
  - base: siso
    grid: {num_tones: 40, num_ofdm_symbols: 10, space_time_code: alamouti, num_rx: 2, pilots: 9}
    channel: {num_taps: 10, decay: 0.1, alpha: 0.75}
