"""Engines, which run the dynamics: each integrates many trajectories until they meet their stop rules."""
