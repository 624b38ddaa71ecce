"""Transition path sampling."""
