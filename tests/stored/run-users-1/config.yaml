format: 1
options: {iterations: 1, prior_steps: 1, prior_width: 2, tone_width: 2}
scenario:
  base: siso
  channel: {num_taps: 2}
  grid: {num_ofdm_symbols: 2, num_tones: 8, pilots: [[0, 3]], users: ["0:1:3", "4:1:7"]}
  timing_search_s: 1.0e-7
steps: 4
batch_size: 4
learning_rate: 0.01
validation: {every: 2, frames: 8, snr_db: [10]}
