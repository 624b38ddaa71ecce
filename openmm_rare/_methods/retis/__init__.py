"""Replica exchange TIS."""
