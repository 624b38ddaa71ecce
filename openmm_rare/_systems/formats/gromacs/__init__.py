"""A System from a GROMACS topology, read by the rules of grompp."""
