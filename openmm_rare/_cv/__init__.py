"""Collective variables: the expression language, and its compiler into functions of a frame."""
