"""The engine for small systems: code generated from the OpenMM System, and compiled by Numba."""
