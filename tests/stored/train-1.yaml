format: 1
receiver: unrolled
options: {tone_width: 2, prior_width: 2}
scenario: scenario-1.yaml
steps: 4
batch_size: 4
learning_rate: 5e-2
validation: {every: 4, frames: 8, snr_db: [15]}
