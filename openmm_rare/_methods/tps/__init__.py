"""Transition path sampling, and the search for the first transitions."""
