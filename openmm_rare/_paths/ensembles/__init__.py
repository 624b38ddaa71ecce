"""The path ensembles, one family in each file."""
