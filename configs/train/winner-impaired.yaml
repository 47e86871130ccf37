format: 1
base: winner
scenario: winner-impaired
steps: 3200
validation: {every: 3200}  # BER levels off early, and channel_var only settles at the end

variation_share: 0.5
variations:
  # About one frame in a thousand locks onto a wrong phase: too few to learn from. These lose more.
  - grid: {pilots: {1: 6, 10: 6}}
  - channel: {scenarios: [C2_NLOS]}
    prior: {assume: {scenarios: [B1_LOS, B1_NLOS, C1_LOS, C1_NLOS, C2_LOS, C2_NLOS, D1_LOS, D1_NLOS]}}
  - channel: {speed_kmh: [220, 320]}
    impairments: {interference_probability: 1}
    prior: {assume: {speed_kmh: [0, 250]}}
  - grid: {num_tones: 48, pilots: {1: 5, 10: 5}}
    channel: {scenarios: [C2_LOS, C2_NLOS, D1_NLOS]}
  # Other grids.
  - grid: {num_tones: 40, num_ofdm_symbols: 10, modulation: 64qam, num_rx: 1, pilots: {1: 7, 8: 7}}
