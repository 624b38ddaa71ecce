"""A run directory as words, figures and a page."""
