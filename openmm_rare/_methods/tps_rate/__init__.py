"""The rate constant of TPS, from the correlation function."""
