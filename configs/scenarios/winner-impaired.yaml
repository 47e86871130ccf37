format: 1
base: winner
description: winner with timing and carrier offsets, interference and a wrong noise level
impairments:
  timing_offset_s: 0.4e-6
  carrier_offset: 0.02
  interference_probability: 0.5
  interference_reach: 3
  interference_db: [10, 20]
  noise_error_db: 3
prior:
  reflection: [0.99728, -0.9837]  # the best validation BER of ep; the next two have their own
receivers:
  em: {reflection: [0.99851, -0.9837]}
  kalman: {reflection: [0.99505, -0.9951]}
checkpoints: winner-impaired
