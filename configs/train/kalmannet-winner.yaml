format: 1
base: winner
receiver: kalmannet
variations: []
steps: 2700  # at least the processor time that unrolled got
learning_rate: 4e-3
validation: {every: 450}
