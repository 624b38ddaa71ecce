"""OpenMM systems and their dynamics: built-in models, loaders of files, and units."""
