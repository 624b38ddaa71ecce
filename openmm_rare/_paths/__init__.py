"""Paths, their ensembles, changes of momenta and Monte Carlo moves. They know nothing of platforms or workers."""
