"""The states that a forward flux run has stored: first those of its kept trees, then those of trees still growing."""

from pathlib import Path

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._engines.openmm.context import Device
from openmm_rare._errors import InputError
from openmm_rare._frames.disk import SpillDirectory
from openmm_rare._frames.layout import phase_space
from openmm_rare._methods.presentations import presentation_of
from openmm_rare._paths.tree import STATE_COLUMNS, Tree
from openmm_rare._results.state import read_state
from openmm_rare._storage.manifest import Manifest, read_result
from openmm_rare._storage.states import read_tree_state, read_tree_table


def _growing(directory: Path, manifest: Manifest) -> list[Tree]:
    """Return the unfinished trees in the checkpoint."""
    stores_states = presentation_of(read_result(directory)).stores_states
    state = read_state(directory, manifest) if stores_states else None
    return [tree for unit in (state.work_units if state else []) for tree in unit.growing_trees()]


def state_table(directory: Path, manifest: Manifest) -> Array:
    """Return the states of all trees as one table, in which `parent` is an index into that table."""
    tables = [read_tree_table(stored.verified(directory)) for stored in manifest.trees]
    tables += [tree.table() for tree in _growing(directory, manifest)]
    first = 0
    for table in tables:
        table["parent"][table["parent"] >= 0] += first
        first += len(table)
    return np.concatenate([np.zeros(0, STATE_COLUMNS), *tables])


def openmm_state(directory: Path, manifest: Manifest, index: int) -> mm.State:
    """Return a stored state's positions, velocities and box, and no more, so that a Simulation keeps its own noise."""
    positions, velocities, box = _find(directory, manifest, index)
    system = mm.System()
    for _ in positions:
        system.addParticle(1.0)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    context = Device("Reference").context(system, mm.VerletIntegrator(1.0))
    context.setPositions(positions)
    context.setVelocities(velocities)
    return context.getState(getPositions=True, getVelocities=True)


def _find(directory: Path, manifest: Manifest, index: int) -> tuple[Array, Array, Array | None]:
    first = 0
    for stored in manifest.trees:
        if first <= index < first + stored.count:
            return read_tree_state(stored.verified(directory), index - first)
        first += stored.count
    for tree in _growing(directory, manifest):
        if first <= index < first + len(rows := tree.rows()):
            for frames in manifest.shelved:
                if any(frames.name == own.name for own in tree.frames.files):
                    frames.verified(directory)
            frame = tree.frames.take(rows[[index - first]], SpillDirectory(directory))[0]
            positions, velocities = in_three_dimensions(phase_space(frame, tree.dimensions))
            return positions, velocities, tree.box
        first += len(rows)
    held = f"they run from 0 to {first - 1}" if first else "only the forward flux methods store them, after their pilot"
    raise InputError(f"there is no stored state {index}: {held}.", file=str(directory))
