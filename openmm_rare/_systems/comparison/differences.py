"""The differences between two serialized Systems, in words."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from xml.etree.ElementTree import Element

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.labels import Labels
from openmm_rare._systems.comparison.canonical import PARAMETER, atoms_and_values, canonical, is_unordered, section
from openmm_rare._systems.comparison.charges import is_scatter
from openmm_rare._systems.serialization import is_foreign

_ROUNDING = 1e-6  # relative. Physical constants and conversions of units differ by less between releases
_BOX_ROUNDING = 1e-9  # nm, for the cosine of a right angle
_LISTED = 3  # differences
_LONGEST = 100  # characters of a value in a message
_NUMBER = re.compile(r"(?<![\w.])(-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])")
_CHARGES = ("q", f"{PARAMETER}q", f"{PARAMETER}charge")
_CHARGE_PRODUCTS = ("q", f"{PARAMETER}chargeprod", f"{PARAMETER}chargeProd")
_WORDS = {"q": "charge", "sig": "sigma", "eps": "epsilon", "d": "length", "a": "angle", "v": "value", "e": "energy"}

_Values = dict[str, str]


@dataclass
class Comparison:
    """What differs between two Systems."""

    differences: list[str] = field(default_factory=list)  # the first few, as phrases
    scatter: str | None = None  # how the charges differ, if only by as much as repeating their calculation does


def compare(old: Element, new: Element, labels: Labels, with_groups: bool = False) -> Comparison:
    """Compare two Systems' trees, which this rewrites. `with_groups` says whether force groups count.

    The order of forces and of terms, the names of forces, the versions of the format, and rounding do not count.
    """
    counts = [len(section(one, "Particles")) for one in (old, new)]
    if counts[0] != counts[1]:
        return Comparison([f"there were {counts[0]} atoms, and now there are {counts[1]}"])
    comparer = _Comparer(canonical(old, with_groups), canonical(new, with_groups), labels)
    return Comparison(list(islice(comparer.differences(), _LISTED)), comparer.scatter)


class _Comparer:
    """Walks two canonical trees side by side."""

    def __init__(self, old: Element, new: Element, labels: Labels) -> None:
        self._old, self._new, self._labels = old, new, labels
        self.scatter: str | None = None
        self._charges: tuple[Array, Array] | None = None  # the old and the new, if they differ by scatter alone
        before, now = (_charges_of(one) for one in (old, new))
        if before.shape != now.shape:
            return
        changed = ~np.isclose(before, now, _ROUNDING, 0)
        if changed.any() and is_scatter(before, np.where(changed, now, before), labels):
            self._charges, worst = (before, now), int(np.abs(now - before).argmax())
            largest = f"{abs(now[worst] - before[worst]):.2g} e at {self._atoms([worst])}"
            self.scatter = f"the charges of {changed.sum()} atom(s) differ, by up to {largest}"

    def differences(self) -> Iterator[str]:
        boxes = [_box(one) for one in (self._old, self._new)]
        if not np.allclose(boxes[0], boxes[1], _ROUNDING, _BOX_ROUNDING):
            yield f"the box was {_box_text(boxes[0])}, and is now {_box_text(boxes[1])}"
        for tag in ("Particles", "Constraints"):
            yield from islice(self._children("System", section(self._old, tag), section(self._new, tag), True), 1)
        yield from self._forces()

    def _forces(self) -> Iterator[str]:
        """Yield what differs once each force is paired: with an equal one, or else with one that is like it."""
        lost, added = [], list(section(self._new, "Forces"))
        for old in section(self._old, "Forces"):
            if (equal := next((new for new in added if not any(self._force(old, new))), None)) is None:
                lost.append(old)
            else:
                added.remove(equal)
        for alike in (("type", "name", "energy"), ("type", "energy"), ("type", "name"), ("type",)):
            for old in list(lost):
                like = next((new for new in added if all(old.get(key) == new.get(key) for key in alike)), None)
                if like is not None:
                    lost.remove(old)
                    added.remove(like)
                    yield from (f"in {_force_name(old)}, {text}" for text in islice(self._force(old, like), 1))
        yield from (f"{_force_name(force)} is gone" for force in lost)
        yield from (f"{_force_name(force)} is new" for force in added)

    def _force(self, old: Element, new: Element, strict: bool = False) -> Iterator[str]:
        """Yield the differences of two forces. One that must be run as it is built now is allowed no scatter."""
        kind, strict = old.get("type", ""), strict or is_foreign(old)
        before, now = ({name: value for name, value in one.attrib.items() if name != "name"} for one in (old, new))
        yield from _changed(before, now, "")
        if kind == new.get("type"):
            tags = dict.fromkeys(one.tag for one in (*old, *new))
            for tag in tags:
                for one, other in zip_longest(old.findall(tag), new.findall(tag), fillvalue=Element(tag)):
                    yield from _changed(one.attrib, other.attrib, f" of {tag}")
                    yield from self._children(kind, one, other, strict, owner=old)

    def _children(
        self, kind: str, old: Element, new: Element, strict: bool, within: str = "", owner: Element | None = None
    ) -> Iterator[str]:
        """Yield the differences of two lists in a force of this kind, which is `owner`."""
        if is_unordered(kind, old.tag):
            yield from self._terms(kind, old, new, strict)
            return
        if old.tag in ("GlobalParameters", "Functions", "CollectiveVariables"):
            before, now = ([one.get("name", "") for one in listed] for listed in (old, new))
            if before != now:
                yield f"the {old.tag} were {', '.join(before) or 'none'}, and are now {', '.join(now) or 'none'}"
                return
        if len(old) != len(new):
            yield f"the number of {old.tag}{within} was {len(old)}, and is now {len(new)}"
            return
        per_atom = old.tag == "Particles" and len(old) == len(self._labels)
        for index, (one, other) in enumerate(zip(old, new, strict=True)):
            if one.attrib == other.attrib and one.tag == other.tag and not (len(one) or len(other)):
                continue
            if one.tag == other.tag == "Force":
                yield from (f"{text}{within}" for text in self._force(one, other, strict))
                continue
            place = f" of {self._atoms([index]) if per_atom else one.get('name', f'{one.tag} {index}')}{within}"
            if one.tag != other.tag:
                yield f"the {one.tag}{within} is now a {other.tag}"
            elif per_atom and len(one) != len(other):
                yield f"{self._atoms([index])} is {'now' if len(other) else 'no longer'} a virtual site"
            elif (pair := self._table_difference(one, other, owner)) is not None:
                yield pair
            else:
                excused = _CHARGES if per_atom and not strict and self._has_scattered(index, one, other) else ()
                yield from _changed(one.attrib, other.attrib, place, excused)
                yield from self._children(kind, one, other, strict, place if one.attrib else within)

    def _terms(self, kind: str, old: Element, new: Element, strict: bool) -> Iterator[str]:
        """Yield the differences of two lists of terms whose order means nothing."""
        before, now = (Counter(tuple(term.attrib.items()) for term in listed) for listed in (old, new))
        by_atoms: dict[tuple[int, ...], tuple[list[_Values], list[_Values]]] = defaultdict(lambda: ([], []))
        for side, unmatched in enumerate((before - now, now - before)):
            for items in unmatched.elements():
                atoms, values = atoms_and_values(kind, old.tag, dict(items))
                by_atoms[atoms][side].append(values)
        noun = next((term.tag.lower() for term in (*old[:1], *new[:1])), "term")
        noun = "term" if noun == "particle" else noun
        for atoms, (lost, added) in sorted(by_atoms.items()):
            term = f"the {noun} of {self._atoms(atoms)}" if atoms else f"one {noun}"
            for values in list(lost):
                same = (one for one in added if not any(self._term(atoms, values, one, term, strict)))
                if (equal := next(same, None)) is not None:
                    lost.remove(values)
                    added.remove(equal)
            for one, other in zip(lost, added, strict=False):
                yield from self._term(atoms, one, other, term, strict)
            if len(lost) != len(added):
                yield f"{term} is {'gone' if len(lost) > len(added) else 'new'}"

    def _term(self, atoms: tuple[int, ...], old: _Values, new: _Values, term: str, strict: bool) -> Iterator[str]:
        """Yield the differences of one term. A pair's product of charges may follow the scatter of its atoms'."""
        excused = []
        if self._charges is not None and len(atoms) == 2 and not strict:
            before, now = (charges[atoms[0]] * charges[atoms[1]] for charges in self._charges)
            reach = abs(now - before) * (1 + _ROUNDING) + _ROUNDING * abs(before)
            shared = old.keys() & new.keys() & set(_CHARGE_PRODUCTS)
            excused = [name for name in shared if abs(float(new[name]) - float(old[name])) <= reach]
        return _changed(old, new, f" of {term}", excused)

    def _has_scattered(self, atom: int, old: Element, new: Element) -> bool:
        """Return whether a force's charge of an atom is that atom's scattered one, before and now."""
        if self._charges is None:
            return False
        return all(
            math.isclose(float(one.attrib[name]), charges[atom], rel_tol=_ROUNDING)
            for one, charges in zip((old, new), self._charges, strict=True)
            for name in one.attrib.keys() & set(_CHARGES)
        )

    def _table_difference(self, old: Element, new: Element, force: Element | None) -> str | None:
        """Return the first change in a table of pairs of types, by two atoms of those types, if that can be told."""
        if force is None or old.get("type") != "Discrete2DFunction" or old.attrib != new.attrib:
            return None
        types = [one.get(f"{PARAMETER}type") for one in section(force, "Particles")]
        for index, (one, other) in enumerate(zip(section(old, "Values"), section(new, "Values"), strict=True)):
            pair = [str(number) for number in divmod(index, int(old.attrib["xsize"]))]
            if not _same(one.attrib["v"], other.attrib["v"]) and all(number in types for number in pair):
                place = f" of {old.get('name')} between the types of {self._atoms([*map(types.index, pair)])}"
                return next(_changed(one.attrib, other.attrib, place))
        return None

    def _atoms(self, atoms: Sequence[int]) -> str:
        named = (f"{self._labels.atom(atom)} (index {atom})" for atom in atoms if 0 <= atom < len(self._labels))
        return ", ".join(named)


def _changed(old: _Values, new: _Values, place: str, excused: Sequence[str] = ()) -> Iterator[str]:
    """Yield a phrase for each attribute that differs by more than rounding."""
    for name in dict.fromkeys([*old, *new]):
        before, now = old.get(name), new.get(name)
        if name not in excused and not (before is not None and now is not None and _same(before, now)):
            word = name.removeprefix(PARAMETER) if name.startswith(PARAMETER) else _WORDS.get(name, name)
            yield f"{word}{place} was {_shown(before)}, and is now {_shown(now)}"


def _same(old: str, new: str) -> bool:
    """Return whether two texts are equal but for the rounding of the numbers in them."""
    if old == new:
        return True
    before, now = _NUMBER.split(old), _NUMBER.split(new)
    numbers = zip(map(float, before[1::2]), map(float, now[1::2]), strict=False)
    return before[::2] == now[::2] and all(math.isclose(*pair, rel_tol=_ROUNDING) for pair in numbers)


def _shown(value: str | None) -> str:
    if value is None:
        return "not set"
    if _NUMBER.fullmatch(value):
        return f"{float(value):.8g}"
    return repr(value if len(value) <= _LONGEST else f"{value[:_LONGEST]}...")


def _force_name(force: Element) -> str:
    kind, name = force.get("type", "force"), force.get("name")
    if name not in (None, kind):
        return f"the {kind} '{name}'"
    return f"the {kind} {_shown(force.get('energy'))}" if "energy" in force.attrib else f"the {kind}"


def _charges_of(system: Element) -> Array:
    """Return the charges in a System's only NonbondedForce, or none."""
    forces = system.findall("Forces/Force[@type='NonbondedForce']")
    return np.array([float(one.attrib["q"]) for one in section(forces[0], "Particles")] if len(forces) == 1 else [])


def _box(system: Element) -> Array:
    return np.array([[float(edge.attrib[axis]) for axis in "xyz"] for edge in section(system, "PeriodicBoxVectors")])


def _box_text(box: Array) -> str:
    if np.allclose(box, np.diag(box.diagonal())):
        return f"{' x '.join(f'{side:.7g}' for side in box.diagonal())} nm"
    return f"{box.round(6).tolist()} nm"
