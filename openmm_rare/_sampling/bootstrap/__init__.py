"""The first paths, grown from the starting structure or found near a given trajectory."""
