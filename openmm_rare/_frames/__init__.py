"""Frames as arrays, in memory and on disk."""
