# Trains on coloured noise. train/rebuild.py adds the grids and the fourth stage's weights.
format: 1
base: auto
options: {tone_network: true}
steps: 2880
snr_db: [-6, 36]
learning_rate: 8e-4
seed: 4
validation: {every: 480, frames: 100}
