# The learned channel predictor. Add recordings as overrides: recordings.train=[…] recordings.validation=[…]
format: 1
predictor: {order: 8, window: 128, hop: 16}
channel:
  scenarios: [B1_LOS, B1_NLOS, C1_LOS, C1_NLOS, C2_LOS, C2_NLOS, D1_LOS, D1_NLOS]
  speed_kmh: [3, 100]
  carrier_hz: 3.7e9
num_tones: 16
spacing_hz: 156250
step_s: 345.6e-6
horizons: [1, 2, 5, 8]
steps: 1500
batch_size: 12
snr_db: [5, 30]
learning_rate: 6e-3
validate_every: 250
