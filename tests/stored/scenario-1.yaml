format: 1
name: stored
grid: {num_tones: 8, num_ofdm_symbols: 4, modulation: qpsk, num_rx: 2, pilots: [4, 2], null_tones: [4]}
channel: {model: gauss-markov, num_taps: 2, decay: 0.5, alpha: 0.95}
impairments: {noise_error_db: 1}
coding: {rate: 1/2}
prior: {file: prior-1.npz}
receivers: {em: {iterations: 2}}
