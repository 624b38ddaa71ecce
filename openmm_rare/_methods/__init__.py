"""The sampling methods, one folder each. None imports another. `registry` and `presentations` list them."""
