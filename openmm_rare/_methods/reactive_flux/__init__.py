"""Reactive flux: the chance to be on the barrier, from a free energy, times the flux of trajectories from there."""
