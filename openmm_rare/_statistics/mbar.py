"""The free energies of umbrella windows, by pymbar."""

import logging

import numpy as np

from openmm_rare._arrays import Array


def window_free_energies(biases: Array, windows: Array) -> Array:
    """Return the windows' free energies by MBAR, in kT and relative to the first.

    `biases` has axes (sample, window), and `windows` says where each sample ran. Every window needs a sample.
    """
    logging.getLogger("pymbar").setLevel(logging.ERROR)  # it gives advice on being imported
    from pymbar import MBAR  # slow to import

    count = biases.shape[1]
    # The solver needs a start that is within a few kT, which the mean gap between neighbours gives.
    gaps = np.diff(biases, axis=1)
    rises = [(gaps[windows == k, k].mean() + gaps[windows == k + 1, k].mean()) / 2 for k in range(count - 1)]
    order = np.argsort(windows, kind="stable")
    counts, start = np.bincount(windows, minlength=count), np.cumsum([0.0, *rises])
    return np.array(MBAR(biases[order].T, counts, initial_f_k=start, solver_protocol="robust", rseed=0).f_k)
