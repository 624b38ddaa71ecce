"""Engines advance many starting points until each stops."""
