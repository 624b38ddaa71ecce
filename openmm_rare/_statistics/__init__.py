"""Estimators and their errors, as pure functions of sums and records."""
