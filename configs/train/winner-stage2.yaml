# The second stage of the shipped winner checkpoint; give the first stage's best.ckpt as `init`.
# It adds channels whose prior is already right, where the lesson is to leave that prior alone.
format: 1
base: winner
init: unrolled
seed: 1
steps: 700
learning_rate: 2e-3
validation: {every: 700}
variation_share: 0.6
variations:
  - channel: {model: gauss-markov, num_taps: 5, decay: 0.4, alpha: 0.997}
    prior: {reflection: null}
  - channel: {scenarios: [C2_NLOS, B1_NLOS], speed_kmh: 180}
    grid: {num_tones: 48, pilots: {1: 8, 10: 8}}
    prior: {reflection: null}
  - grid: {num_tones: 40, num_ofdm_symbols: 10, modulation: 64qam, num_rx: 4, pilots: {1: 7, 8: 7}}
  - channel: {model: gauss-markov, num_taps: 7, decay: 0.6, alpha: 0.99}
    grid: {num_ofdm_symbols: 10, pilots: {1: 8, 8: 8}}
    prior: {reflection: [0.9975, -0.99]}
  - grid: {num_tones: 48, num_ofdm_symbols: 13, subcarrier_spacing_hz: 30e3, prefix_s: 2.3e-6,
           modulation: qpsk, num_rx: 1, pilots: {2: 24, 10: 24}}
  - base: siso
    grid: {num_tones: 40, num_ofdm_symbols: 10, space_time_code: alamouti, num_rx: 2, pilots: 9}
    channel: {num_taps: 8, decay: 0.1, alpha: 0.85}
