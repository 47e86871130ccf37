# One GPU. Untested on real hardware: raise batch_size until the GPU is busy.
format: 1
base: winner
steps: 20000
batch_size: 512
validation: {every: 1000, frames: 20000}
trainer: {accelerator: gpu, devices: 1, precision: bf16-mixed}
