"""From the table [variables] to what expressions can use: selections, reference structures and the user's own code."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array, are_equal
from openmm_rare._config.code_digest import digest, function_digest, source_digest
from openmm_rare._config.runfile import RunFile
from openmm_rare._config.serialized import Serialized
from openmm_rare._cv.first_selections import FirstSelector
from openmm_rare._cv.groups import Groups, TopologyContext
from openmm_rare._cv.measures import Measure
from openmm_rare._cv.molecules import Atoms
from openmm_rare._cv.selections import Selector
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError, error_key
from openmm_rare._storage.metadata import Reference, ResolvedSelection, TopologyMetadata
from openmm_rare._systems.first_references import read_first_reference
from openmm_rare._systems.models import Model
from openmm_rare._systems.naming import labels_of
from openmm_rare._systems.physics import periodic_box
from openmm_rare._systems.reading import deserialize, read_text
from openmm_rare._systems.references import read_reference
from openmm_rare._systems.supplied_variables import Energy, PotentialEnergy, UserFunction
from openmm_rare._systems.user_code import call_user, split_name


@dataclass(frozen=True)
class CompiledVariables:
    """The table [variables], compiled, with what its expressions know of the topology."""

    variables: Variables
    topology_metadata: TopologyMetadata  # it gains the references as expressions are compiled
    selector: Selector
    select: Callable[[str], list[int]]  # the selector, but under input rules 1
    known_by: dict[str, str]  # for each variable, its text or a digest of its code
    reference_doubts: list[str]
    forces: dict[str, Serialized]  # the variables that are given as a Force

    @property
    def groups(self) -> Groups:
        assert self.variables.groups is not None
        return self.variables.groups

    @property
    def identity(self) -> dict[str, str]:
        """The text or digest of each variable, reference and selection, by which a resumed run detects a change."""
        references = {
            f"'{one.group}' in {one.file}": one.positions.round(4) + 0.0 for one in self.topology_metadata.references
        }
        selections = {
            f"the atoms of '{text}'": np.array(atoms, "<i8") for text, atoms in self.groups.selections.items()
        }
        box = self.selector.box
        images = {
            f"the periodic images of '{text}'": np.rint(shifts @ np.linalg.inv(box)).astype("<i8")
            for text, shifts in self.groups.fixed_images.items()
            if box is not None
        }
        arrays = references | selections | images
        return self.known_by | {name: digest(array.tobytes()) for name, array in arrays.items()}

    def metadata_with(self, selections: Mapping[str, list[int]]) -> TopologyMetadata:
        """Return the metadata for a run directory, with these selections and their images."""
        assemblies = self.groups.assemblies
        resolved = [ResolvedSelection(text, np.array(one), assemblies.get(text)) for text, one in selections.items()]
        return replace(self.topology_metadata, selections=resolved)

    def warnings(self) -> Iterator[str]:
        """Yield the doubts about every selection so far, and about groups that seem misused."""
        labels = self.selector.labels
        yield from self.reference_doubts
        joined = {one.group for one in self.topology_metadata.references} - self.groups.selections.keys()  # by rmsd()
        for text, doubts in self.selector.warnings.items():
            yield from () if text in joined else doubts
        for text in self.groups.points if self.select is self.selector else ():
            atoms = np.array(self.selector(text))
            solute = ~(labels.water[atoms] | (labels.ions[atoms] & labels.water.any()))
            if solute.any() and not solute.all() and len(atoms) < len(labels):
                yield (
                    f"The point '{text}' spans solute and solvent: its {len(atoms)} atoms include "
                    f"{labels.atom(atoms[solute][0])} and {labels.atom(atoms[~solute][0])}. "
                    "Add a chain, a segid or 'not water' if that is not meant."
                )
        for text in self.groups.scattered_points:
            rule = "keep their starting images" if text in self.groups.fixed_images else "are gathered about the first"
            yield (
                f"The molecules of the point '{text}' are far apart in the box, so their centre depends on their "
                f"periodic images. They {rule}. Check its value, or use min_distance() or coordination()."
            )
        polymers = labels.protein | labels.nucleic
        for text in self.groups.fitted_on_themselves if polymers.any() else ():
            if not polymers[self.groups.selections[text]].any():
                yield (
                    f"rmsd() fits '{text}' on itself, so it sees its shape and not its leaving. Give the group to fit "
                    "on as a third argument: the receptor's, or this one again if the shape is meant."
                )


def compile_variables(
    table: Mapping[str, Any], model: Model, file: RunFile, kept: TopologyMetadata | None = None, raw: bool = False
) -> CompiledVariables:
    """Compile [variables]: expressions, and the user's own functions and Forces.

    A resumed run has `kept` its atoms and images. If the atoms have other labels now, they are found anew in its
    structure. A `raw` structure is yet to be prepared.
    """
    box, atoms = periodic_box(model.system), Atoms.of(model.system, model.topology)
    given = model._selector
    labels = labels_of(model.topology) if given is None else given.labels
    selector = Selector(labels, model.positions, box) if given is None else given.fresh()
    start, assemblies = model.positions, {}
    if kept is not None and kept.given_positions is not None and kept.start is not None:
        resolved = kept.selections if are_equal(labels, kept.labels) else []
        chosen = {one.text: one.atoms.tolist() for one in resolved}
        selector = selector.resumed(kept.given_positions, kept.given_box, chosen)
        if not raw:  # the stored images are those of the prepared structure
            start, assemblies = kept.start, {one.text: one.assembly for one in resolved if one.assembly}
    first_selector = FirstSelector(model.topology) if file.input_rules == 1 else None
    select = first_selector or selector
    if first_selector:
        metadata = TopologyMetadata(atoms, [])
    else:
        metadata = TopologyMetadata(atoms, [], labels, selector.positions, selector.box, start)

    doubts: list[str] = []

    def reference(group: str, name: str) -> Array:
        if (known := metadata.reference(group, name)) is None:
            if first_selector:
                known = read_first_reference(file.path_naming(name), group, atoms, first_selector, model)
            else:
                known = read_reference(
                    file.path_naming(name), selector(group), labels, atoms.molecules, box, doubts.append
                )
            metadata.references.append(Reference(group, name, known))
        return known

    texts: dict[str, str | Measure | None] = {}
    known_by, forces = {}, {}
    for name, value in table.items():
        with error_key(f"variables.{name}"):
            if type(value) in (str, int, float):
                texts[name] = known_by[name] = str(value)
            else:
                texts[name], known = _supplied(value, f"variables.{name}", model, file)
                if isinstance(known, Serialized):
                    forces[name], known = known, known.fingerprint
                known_by[name] = known
    energy = PotentialEnergy(model.system)
    topology_context = TopologyContext(atoms, select, reference, energy, labels, metadata.start, assemblies)
    variables = Variables(texts, len(model.positions), model.dimensions, box, topology_context)
    return CompiledVariables(variables, metadata, selector, select, known_by, doubts, forces)


def _supplied(value: Any, key: str, model: Model, file: RunFile) -> tuple[Measure, Serialized | str]:
    """Return the measure of a variable that is given as a Force or a Python function, and its XML or its digest."""
    match value:
        case mm.Force():
            return Energy.of_force(value, model.system), Serialized.of(value)
        case {"force": str(text)} if len(value) == 1:
            if text.lower().endswith(".xml"):
                force = deserialize(file.path(f"{key}.force", text), mm.Force)
            else:
                path, name = split_name(text)
                force = call_user(file.path(f"{key}.force", path), name)
            if not isinstance(force, mm.Force):
                raise InputError(f"{text} returned {type(force).__name__}. Return an OpenMM Force.")
            return _supplied(force, key, model, file)
        case {"python": str(text)} if len(value) == 1:
            path, name = split_name(text)
            source = file.path(f"{key}.python", path).absolute()
            return _checked_function(key, (source, name), model), source_digest(read_text(source), name)
        case _ if callable(value):
            return _checked_function(key, value, model), function_digest(value)
    raise InputError('write an expression in quotes, or {python = "file.py:function"}, or {force = "force.xml"}.')


def _checked_function(key: str, source: Callable[..., Any] | tuple[Path, str], model: Model) -> UserFunction:
    """Return the user's function, after trying it on the starting structure."""
    function = UserFunction(key.removeprefix("variables."), source, periodic_box(model.system))
    try:
        function.strictly(model.positions)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"at the starting structure it raised {type(error).__name__}: {error}. "
            "It must take the positions and the box, in nm, and return one number."
        ) from error
    return function
