"""Paths, ensembles, momenta and moves. Nothing here knows of platforms, workers or files."""
