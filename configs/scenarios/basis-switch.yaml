format: 1
base: doubly-selective
description: Ashour and El-Keyi's experiment, where the channel switches from one basis to another
grid:
  pilots: {0: 64, 1: 64}
channel:
  doppler: [0.05, 0.05]
  project_onto: [[-1, 0, 1], [-2, 0, 2]]
receivers:
  imm: &low-and-high
    modes:
      - {basis: exponential, frequencies: [-1, 0, 1], doppler: 0.05, projected: true}
      - {basis: exponential, frequencies: [-2, 0, 2], doppler: 0.05, projected: true}
  genie: *low-and-high
