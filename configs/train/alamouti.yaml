format: 1
base: winner
scenario:
  base: winner
  grid: {space_time_code: alamouti, pilots: {0: 8, 5: 8}}
  prior: {reflection: null}
variations: []
