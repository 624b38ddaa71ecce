"""Partial path TIS."""
