format: 1
base: winner
receiver: kalmannet
variations: []
steps: 2250
learning_rate: 4e-3
validation: {every: 450}
