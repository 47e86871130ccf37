"""Monte Carlo runs, their metrics, and the files that report them."""
