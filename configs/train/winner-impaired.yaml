format: 1
base: winner
scenario: winner-impaired
variation_share: 0.1
