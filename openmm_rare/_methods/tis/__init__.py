"""Transition interface sampling: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003)."""
