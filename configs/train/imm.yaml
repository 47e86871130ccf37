# Trains the mode transitions and the process noise of imm, on shortened frames.
format: 1
receiver: imm
options: {trainable: true}
scenario:
  base: doubly-selective
  grid: {num_ofdm_symbols: 40}
  channel: {changes_at: [20]}
steps: 80
batch_size: 8
snr_db: [10, 35]
learning_rate: 0.1
validation: {every: 80, frames: 64, snr_db: [23], baseline: imm}
