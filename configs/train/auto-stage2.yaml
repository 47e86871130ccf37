# Calibrates channel_var alone, on further grids. train/rebuild.py adds those and the first stage's weights.
format: 1
base: auto
frozen: [networks.tone, networks.prior]
steps: 1600
batch_size: 12
learning_rate: 4e-3
seed: 1
validation: {every: 400, frames: 50}
