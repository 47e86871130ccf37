# Every GPU of a machine, under DDP. batch_size is for each GPU.
format: 1
base: winner-gpu
trainer: {devices: auto}
