batch_size: 4
format: 1
learning_rate: 0.01
options: {iterations: 1, prior_steps: 1, prior_width: 2, tone_width: 2}
scenario:
  base: siso
  channel: {num_taps: 2}
  grid: {num_ofdm_symbols: 2, num_tones: 8, pilots: 4}
steps: 4
validation:
  every: 2
  frames: 8
  snr_db: [10]
