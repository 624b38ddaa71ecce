"""Nested transition path sampling."""
