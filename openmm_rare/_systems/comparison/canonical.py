"""Rewriting a serialized System so that equal physics reads the same, however it was built."""

import re
from xml.etree.ElementTree import Element, tostring

from openmm_rare._systems.physics import NONBONDED_METHODS

# The forces that are a plain sum over terms, each of which may list its atoms backward, and the tag of their list
_SUMS = {
    **dict.fromkeys(("HarmonicBondForce", "CustomBondForce"), "Bonds"),
    **dict.fromkeys(("HarmonicAngleForce", "CustomAngleForce"), "Angles"),
    **dict.fromkeys(("PeriodicTorsionForce", "RBTorsionForce", "CustomTorsionForce"), "Torsions"),
}
# By kind of force, its lists whose order means nothing. Other lists, and all those of other forces, keep their order.
_UNORDERED = {
    **{kind: (tag,) for kind, tag in _SUMS.items()},
    "NonbondedForce": ("Exceptions", "ParticleOffsets", "ExceptionOffsets"),
    "CustomNonbondedForce": ("Exclusions", "Set1", "Set2"),
    "CustomGBForce": ("Exclusions",),
    "CustomExternalForce": ("Particles",),
    "CustomCompoundBondForce": ("Bonds",),
    "CustomCentroidBondForce": ("Bonds", "Group"),
    "CMAPTorsionForce": ("Torsions",),
}
_REVERSIBLE = ("Constraints", "Exceptions", "Exclusions", "ExceptionOffsets")
_BY_NAME = ("GlobalParameters", "Functions", "EnergyParameterDerivatives", "CollectiveVariables")
_GROUPS = ("forceGroup", "recipForceGroup")
_ATOM = re.compile(r"p\d*|[ab][1-4]|index|particle")
PARAMETER = "parameter "  # before the name of a custom force's parameter, as an attribute of its terms


def canonical(system: Element, with_groups: bool) -> Element:
    """Rewrite a System's tree in place, and return it. Force groups are dropped unless they count.

    Versions go, parameters get their names, references by number are resolved, and sums of one form are joined.
    """
    forces = section(system, "Forces")
    for element in (system, *forces.iter("Force"), *forces.iter("Function")):
        for name in ("version", "openmmVersion", *(() if with_groups else _GROUPS)):
            element.attrib.pop(name, None)
    for force in forces.iter("Force"):
        _rewrite(force)
    sums: dict[bytes, Element] = {}
    for force in list(forces):
        if (tag := _SUMS.get(force.get("type", ""))) is not None:
            terms = section(force, tag)
            first = sums.setdefault(_form(force, terms), terms) if len(terms) else None
            if first is not terms:
                forces.remove(force)
                if first is not None:
                    first.extend(terms)
    return system


def section(element: Element, tag: str) -> Element:
    """Return the child with this tag, or an empty one."""
    found = element.find(tag)
    return Element(tag) if found is None else found


def is_unordered(kind: str, tag: str) -> bool:
    """Return whether the order of a list in a force of this kind means nothing. The kind of the System is "System"."""
    return (kind, tag) == ("System", "Constraints") or tag in _UNORDERED.get(kind, ())


def atoms_and_values(kind: str, tag: str, term: dict[str, str]) -> tuple[tuple[int, ...], dict[str, str]]:
    """Split a term of an unordered list into its atoms, in one direction where both mean the same, and the rest."""
    names = sorted(filter(_ATOM.fullmatch, term), key=lambda name: (len(name), name))
    atoms = tuple(int(term[name]) for name in names)
    if kind in _SUMS or tag in _REVERSIBLE:
        atoms = min(atoms, atoms[::-1])
    return atoms, {name: value for name, value in term.items() if name not in names}


def _rewrite(force: Element) -> None:
    if "energy" in force.attrib:
        force.set("energy", "".join(force.attrib["energy"].split()).rstrip(";"))
    if force.get("type") in ("NonbondedForce", "CustomNonbondedForce", "CustomGBForce", "GBSAOBCForce"):
        force.set("method", NONBONDED_METHODS[int(force.attrib["method"])])
    for tag in _BY_NAME:
        listed = section(force, tag)
        listed[:] = sorted(listed, key=lambda one: one.get("name", ""))
    declared = [one for one in force if re.fullmatch(r"Per\w+Parameters", one.tag)]
    if len(declared) == 1:
        names = {f"param{number}": PARAMETER + one.attrib["name"] for number, one in enumerate(declared[0], start=1)}
        force.remove(declared[0])
        for term in force.iterfind("*/*[@param1]"):
            term.attrib = {names.get(name, name): value for name, value in term.attrib.items()}
    if force.get("type") == "NonbondedForce":
        exceptions = section(force, "Exceptions")
        for offset in section(force, "ExceptionOffsets"):
            pair = exceptions[int(offset.attrib.pop("exception"))]
            offset.attrib |= {name: pair.attrib[name] for name in ("p1", "p2")}
    if force.get("type") == "CMAPTorsionForce":
        maps, numbers = section(force, "Maps"), dict[str, int]()
        for term in sorted(section(force, "Torsions"), key=lambda one: atoms_and_values("", "", one.attrib)[0]):
            term.set("map", str(numbers.setdefault(term.attrib["map"], len(numbers))))
        maps[:] = [maps[int(number)] for number in numbers]


def _form(force: Element, terms: Element) -> bytes:
    """Return all of a force but its name and its terms."""
    shell = Element(force.tag, {name: value for name, value in sorted(force.attrib.items()) if name != "name"})
    shell.extend(one for one in force if one is not terms)
    return tostring(shell)
