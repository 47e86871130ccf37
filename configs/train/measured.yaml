# Give the recordings as overrides: scenario.recordings.train=[…] scenario.recordings.validation=[…]
format: 1
receiver: unrolled
scenario: measured
init: ../../checkpoints/unrolled-winner.pt
steps: 1500
variation_share: 0.85  # for variations that replay augmented recordings, as train/rebuild.py adds
batch_size: 32
snr_db: [5, 30]
learning_rate: 3e-3
validation: {every: 250, frames: 1000, snr_db: [15, 25]}
