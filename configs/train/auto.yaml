# train/rebuild.py adds the randomised grids, and starts from the weights of `unrolled`.
format: 1
receiver: auto
scenario:
  name: rays
  grid: {num_tones: 48, num_ofdm_symbols: 14, prefix_s: 8.0e-6, pilots: {1: 12, 6: 12, 12: 12}}
  channel: {model: rays, doppler: [0.001, 0.04]}
steps: 2400
batch_size: 8
snr_db: [3, 30]
learning_rate: 2e-3
variation_share: 0.98
validation: {every: 300, frames: 200, snr_db: [12, 22]}
