format: 1
base: winner
receiver: cnn
variations: []
steps: 11000  # at least the processor time that unrolled got
learning_rate: 3e-3
validation: {every: 2200}
