# The second stage of the shipped winner checkpoint; give the first stage's best.ckpt as `init`.
# It adds channels with an exact prior. One stage with all of these, from scratch, trained far worse.
format: 1
base: winner
init: unrolled
seed: 1
steps: 960
learning_rate: 2.5e-3
validation: {every: 960}
variation_share: 0.5
variations:
  # Other grids, so that the weights do not lean on this one.
  - grid: {num_tones: 40, num_ofdm_symbols: 10, modulation: 64qam, pilots: {1: 7, 8: 7}}
  - grid: {num_tones: 96, num_ofdm_symbols: 7, modulation: qpsk, num_rx: 1, pilots: {1: 12, 5: 12}}
  - grid: {num_tones: 32, num_ofdm_symbols: 16, modulation: 256qam, num_rx: 4, pilots: {1: 8, 8: 4, 14: 8}}
  - grid: {num_tones: 48, space_time_code: alamouti, num_rx: 1, pilots: {0: 8, 5: 8}}
  - grid: {num_tones: 48, num_ofdm_symbols: 13, subcarrier_spacing_hz: 30e3, prefix_s: 2.3e-6,
           modulation: 64qam, num_rx: 1, pilots: {2: 24, 10: 24}}
  # Channels whose prior is already right, where the lesson is to leave it alone.
  - base: siso
    grid: {num_tones: 48, num_ofdm_symbols: 8, pilots: 10}
    channel: {num_taps: 10, decay: 0.3, alpha: 0.94}
  - base: siso
    grid: {num_tones: 40, num_ofdm_symbols: 10, space_time_code: alamouti, num_rx: 2, pilots: 9}
    channel: {num_taps: 8, decay: 0.1, alpha: 0.8}
  - channel: {model: gauss-markov, num_taps: 5, decay: 0.4, alpha: 0.997}
    prior: {reflection: null}
  - channel: {model: gauss-markov, num_taps: 8, decay: 0.3, alpha: 0.999, beta: -0.98}
    prior: {reflection: null}
  - channel: {model: gauss-markov, num_taps: 4, decay: 0.7, alpha: 0.995, beta: -0.993}
    prior: {reflection: null}
  - channel: {model: gauss-markov, num_taps: 7, decay: 0.9, alpha: 0.9983, beta: -0.996}
    prior: {reflection: null}
  - channel: {model: gauss-markov, num_taps: 5, decay: 0.2, alpha: 0.997, beta: -0.97}
    grid: {num_tones: 48, num_ofdm_symbols: 14, num_rx: 1, pilots: {1: 8, 12: 8}}
    prior: {reflection: null}
