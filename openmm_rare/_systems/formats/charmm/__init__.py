"""A System from CHARMM's PSF and parameter files."""
