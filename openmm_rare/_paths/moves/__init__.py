"""One Monte Carlo move in each file."""
