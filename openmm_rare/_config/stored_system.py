"""Loading the System that a run directory holds, and comparing it with the one that is built now."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import openmm as mm

from openmm_rare._config.serialized import has_foreign_forces
from openmm_rare._cv.labels import Labels
from openmm_rare._systems.comparison.differences import Comparison, compare
from openmm_rare._systems.pair_tables import number_types_in_order
from openmm_rare._systems.serialization import is_foreign, load, without_foreign_forces


@dataclass(frozen=True)
class StoredSystem:
    """A run's System, and how the one that is built now differs from it."""

    system: mm.System  # with the foreign forces as they are built now, since those are never loaded
    own: Comparison  # of all but the foreign forces
    foreign: list[str]  # the differences in those
    same_foreign_kinds: bool  # whether none of them has been added or removed


def stored_system(stored: Element, built: mm.System, built_xml: str, labels: Labels, with_groups: bool) -> StoredSystem:
    """Load a stored System and compare it. Raise ValueError if this OpenMM cannot load it."""
    rest, old_foreign = without_foreign_forces(stored)
    system, built_rest = load(rest), copy.deepcopy(built)
    new_foreign = without_foreign_forces(ElementTree.fromstring(built_xml))[1] if has_foreign_forces(built_xml) else {}
    for place in reversed(new_foreign):
        built_rest.removeForce(place)
    own = compare(_as_written_now(copy.deepcopy(system)), _as_written_now(built_rest), labels, with_groups)
    for place in new_foreign:
        system.addForce(copy.deepcopy(built.getForce(place)))
    old_kinds, new_kinds = (sorted(one.attrib["type"] for one in side.values()) for side in (old_foreign, new_foreign))
    foreign = compare(_holding(old_foreign.values()), _holding(new_foreign.values()), labels, with_groups)
    return StoredSystem(system, own, foreign.differences, old_kinds == new_kinds)


def force_differences(stored: Element, built_xml: str, labels: Labels) -> list[str]:
    """Return how a Force that is built now differs from a stored one. Raise ValueError if that cannot be loaded."""
    if not is_foreign(stored):
        stored = ElementTree.fromstring(mm.XmlSerializer.serialize(load(stored)))
    found = compare(_holding([stored]), _holding([ElementTree.fromstring(built_xml)]), labels)
    return found.differences or list(filter(None, [found.scatter]))


def _as_written_now(system: mm.System) -> Element:
    """Return a System's tree in this OpenMM's format. Its Lennard-Jones types are renumbered in place."""
    number_types_in_order(system)
    return ElementTree.fromstring(mm.XmlSerializer.serialize(system))


def _holding(forces: Iterable[Element]) -> Element:
    """Return the tree of a System that has nothing but these forces."""
    system = Element("System")
    ElementTree.SubElement(system, "Forces").extend(forces)
    return system
