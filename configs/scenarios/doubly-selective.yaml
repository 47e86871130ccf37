format: 1
description: Taps that vary within a symbol; the speed jumps tenfold half way through 200 symbols
grid:
  num_tones: 64
  num_ofdm_symbols: 200
  modulation: qpsk
  pilots: {0: 64, 1: 64, default: 8}
channel:
  model: doubly-selective
  powers_db: [0, -1, -3, -9]
  doppler: [0.02, 0.2]  # 54 and 540 km/h at 6 GHz
  changes_at: [100]
receivers:
  imm: &slow-and-fast
    modes: [{size: 2, doppler: 0.02}, {size: 3, doppler: 0.2}]
  genie: *slow-and-fast
compare: [imm, genie, perfect]
snr_db: [13, 23, 33]  # Eb/N0 of 10, 20 and 30 dB, pilots and prefix not charged
