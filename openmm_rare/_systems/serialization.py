"""Loading OpenMM's XML from a run directory, without running anything that the file holds.

OpenMM unpickles a PythonForce as it loads it, and a plugin's force may load a model or a library. Those forces are
called foreign here, and are never handed to OpenMM.
"""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import openmm as mm


def is_foreign(element: Element) -> bool:
    """Return whether an element is, or holds, a PythonForce or an object of a plugin."""
    return any(map(is_foreign_kind, {one.get("type", "") for one in element.iter()}))


def is_foreign_kind(kind: str) -> bool:
    """Return whether an element's attribute `type` names a PythonForce or a class that is not OpenMM's."""
    return kind == "PythonForce" or (kind[:1].isalpha() and not hasattr(mm, kind))


def without_foreign_forces(system: Element) -> tuple[Element, dict[int, Element]]:
    """Return a System's tree without its foreign forces, and those by their places among the forces."""
    forces = system.findall("Forces/*")
    foreign = {place: force for place, force in enumerate(forces) if is_foreign(force)}
    rest, own = Element(system.tag, system.attrib), Element("Forces")
    own.extend(force for place, force in enumerate(forces) if place not in foreign)
    rest.extend([*(one for one in system if one.tag != "Forces"), own])
    return rest, foreign


def load(tree: Element) -> Any:
    """Return the OpenMM object of a tree. Raise ValueError if it holds anything foreign, or cannot be loaded."""
    if is_foreign(tree):
        raise ValueError("it holds more than OpenMM's own classes")
    try:  # written anew, so that OpenMM's parser sees nothing but what has been checked
        return mm.XmlSerializer.deserialize(ElementTree.tostring(tree, encoding="unicode"))
    except mm.OpenMMException as error:
        raise ValueError(str(error)) from error
