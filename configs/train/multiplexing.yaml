format: 1
base: winner
scenario:
  base: winner
  grid: {space_time_code: multiplex2, modulation: qpsk, pilots: {1: 16, 10: 16}}
variations: []
