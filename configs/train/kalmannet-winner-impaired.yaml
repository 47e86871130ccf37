format: 1
base: kalmannet-winner
scenario: winner-impaired
