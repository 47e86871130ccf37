format: 1
base: alamouti-slow
description: 2×2 Alamouti, 16 quickly fading taps, 12 pilots a block after the first
grid: {pilots: [16, 12, 12, 12, 12, 12]}
channel: {num_taps: 16, alpha: 0.8}
