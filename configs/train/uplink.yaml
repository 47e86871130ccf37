# Fine-tunes auto on the uplink. It draws UMi, so the TDL profiles of nr-uplink stay unseen.
format: 1
receiver: auto
init: auto
scenario:
  base: nr-uplink-umi
  grid: {pusch: {resource_blocks: 4}}
steps: 500
batch_size: 4
snr_db: [8, 24]
learning_rate: 5e-4
validation: {every: 100, frames: 32, snr_db: [14, 20]}
