"""A run as a page with figures."""
