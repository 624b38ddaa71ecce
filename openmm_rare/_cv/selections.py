"""The meaning of selections: from their text to atoms, by the names and numbers in the user's files."""

import fnmatch
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._cv.labels import Column, Labels
from openmm_rare._cv.neighbours import close_pairs
from openmm_rare._cv.selection_syntax import (
    Comparison,
    Kind,
    Logic,
    Near,
    Numbers,
    SameResidue,
    Selection,
    Words,
    parse_selection,
)
from openmm_rare._errors import InputError

_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}
_LISTED = 12  # words that a message offers


class Selector:
    """Turns selections into atom indices. `positions` and `box` are those of the structure as the user gave it.

    `advice` stands in for the cause when a selection matches no atom. Those in `chosen` have their atoms already.
    """

    def __init__(
        self,
        labels: Labels,
        positions: Array,
        box: Array | None,
        advice: str = "",
        chosen: Mapping[str, list[int]] | None = None,
    ) -> None:
        self.labels, self.positions, self.box, self._advice = labels, positions, box, advice
        self._chosen = chosen or {}
        self.warnings: dict[str, list[str]] = {}  # by selection
        self._known: dict[str, list[int]] = {}

    def fresh(self) -> "Selector":
        """Return a selector for the same atoms that has seen no selection yet."""
        return Selector(self.labels, self.positions, self.box, self._advice)

    def resumed(self, positions: Array, box: Array | None, chosen: Mapping[str, list[int]]) -> "Selector":
        """Return a selector for the same atoms in a run's own structure, which keeps the atoms that it has chosen."""
        return Selector(self.labels, positions, box, self._advice, chosen)

    def __call__(self, text: str) -> list[int]:
        if text not in self._known:
            evaluation = _Evaluation(self)
            atoms = np.flatnonzero(evaluation.mask(parse_selection(text), np.ones(len(self.labels), bool))).tolist()
            if not (atoms := self._chosen.get(text, atoms)):
                cause = self._advice or " ".join(evaluation.misses) or "No atom meets all of its terms."
                raise InputError(f"the selection '{text}' matches no atom. {cause}")
            doubts = dict.fromkeys(evaluation.misses + evaluation.doubts)
            self._known[text], self.warnings[text] = atoms, [f"In the selection '{text}': {one}" for one in doubts]
        return self._known[text]


class _Evaluation:
    """One selection as it is worked out, with the terms that matched nothing and those that may be misread."""

    def __init__(self, selector: Selector) -> None:
        self._selector, self._labels = selector, selector.labels
        self.misses: list[str] = []
        self.doubts: list[str] = []

    def mask(self, node: Selection, scope: Array) -> Array:
        """Return the atoms of a term. `scope` holds those that the rest of its conjunction leaves."""
        match node:
            case Kind(name):
                return self._kind(name, scope)
            case Words(field, words):
                return np.any([self._word(field, word, scope) for word in words], axis=0)
            case Numbers():
                return self._numbers(node, scope)
            case Comparison(field, _, str(pattern)):
                return self._noted(self._matching(field, pattern, scope), f"{field} =~ {pattern}", field)
            case Comparison(field, comparison, value):
                found = _COMPARE[comparison](self._values(field), value)
                self._doubt_numbering(field, found, scope, lambda numbers: _COMPARE[comparison](numbers, value))
                return self._noted(found, f"{field} {comparison} {value:g}", field)
            case Logic("not", (inner,)):
                return ~self.mask(inner, scope)
            case Logic("or", parts):
                return np.any([self.mask(part, scope) for part in parts], axis=0)
            case Logic(_, parts):
                found = np.ones(len(scope), bool)
                for part in sorted(parts, key=_rank):
                    found &= self.mask(part, scope & found)
                return found
            case SameResidue(inner):
                residues = self._labels.residue_indices
                return np.isin(residues, residues[self.mask(inner, np.ones_like(scope))])
        assert isinstance(node, Near)
        return self._near(node)

    def _kind(self, name: str, scope: Array) -> Array:
        labels = self._labels
        if name in ("all", "none"):
            return np.full(len(labels), name == "all")
        if name in ("hydrogen", "noh"):
            hydrogens = labels.elements.where(("H", "D").__contains__)
            return self._noted(hydrogens, name) if name == "hydrogen" else ~hydrogens & labels.elements.where(bool)
        if name == "backbone" and not (labels.protein & scope).any():
            return self._noted(labels.nucleic_backbone | labels.backbone, name)
        return self._noted(getattr(labels, name), name)

    def _word(self, field: str, word: str, scope: Array) -> Array:
        """Return the atoms that have a word itself, or if there are none, that match it as a pattern."""
        tests: list[Callable[[str], object]] = [word.__eq__]
        if field == "element":
            tests = [("" if word == "VS" else word.capitalize()).__eq__]  # MDTraj's name for a virtual site
        elif field == "name" and scope.any() and self._labels.water[scope].all() and word.isalnum():
            # One file may hold waters under several names.
            found = np.any([column.where(word.__eq__) for column in self._labels.names], axis=0)
            return self._noted(found, f"name {word}", field)
        elif re.search(r"\.[*+?]|[\[|]", word):  # a regular expression, as VMD has them in double quotes
            with suppress(re.error):
                tests.append(re.compile(word).fullmatch)
        elif re.search(r"[*?]", word):
            tests.append(lambda name: fnmatch.fnmatchcase(name, word))
        return self._noted(_first_match(self._columns(field), tests, scope), f"{field} {word}", field)

    def _matching(self, field: str, pattern: str, scope: Array) -> Array:
        """Return the atoms whose word begins with a pattern. As in MDTraj, it is meant for the standard names first."""
        columns, tests = self._columns(field), [re.compile(pattern).match]
        found, in_files = _first_match(columns[::-1], tests, scope), _first_match(columns, tests, scope)
        if (differs := (found != in_files) & scope).any():
            self.doubts.append(
                f"=~ goes by OpenMM's standard names, and the files' own would decide otherwise for "
                f'{self._labels.atom(int(np.argmax(differs)))}. For those, write a pattern such as {field} "H.*".'
            )
        return found

    def _numbers(self, node: Numbers, scope: Array) -> Array:
        codes, values = self._labels.insertion_codes, self._values(node.field)
        found = np.zeros(len(values), bool)
        for one in node.ranges:
            own = (one.low <= values) & (values <= one.high)
            if one.code is not None:
                own &= codes.where(one.code.__eq__)
            elif node.field == "resSeq" and one.low == one.high and len(np.unique(codes.places[own & scope])) > 1:
                self.doubts.append(
                    f"resSeq {one.text} takes in residues with several insertion codes. "
                    f'For one of them, write "resSeq {one.text}A", or add: and icode "".'
                )
            found |= self._noted(own, f"{node.field} {one.text}", node.field)

        def in_ranges(numbers: Array) -> Array:
            return np.any([(one.low <= numbers) & (numbers <= one.high) for one in node.ranges], axis=0)

        self._doubt_numbering(node.field, found, scope, in_ranges)
        return found

    def _doubt_numbering(self, field: str, found: Array, scope: Array, test: Callable[[Array], Array]) -> None:
        """Warn where a residue's number could mean another residue."""
        labels = self._labels
        if field == "resSeq" and labels.other_numbers is not None:
            differs = (found != test(labels.other_numbers)) & (labels.residue_numbers != labels.other_numbers) & scope
            if differs.any():
                atom = int(np.argmax(differs))
                self.doubts.append(
                    f"resSeq follows {labels.other_numbering}, which gives {labels.residue(atom)} the number "
                    f"{labels.other_numbers[atom]}. Look at the atoms that `check` lists."
                )
        if field == "resid" and found.any() and not np.array_equal(found, test(labels.residue_numbers)):
            first = int(np.argmax(found))
            self.doubts.append(
                f"resid counts residues from 0, unlike in VMD and MDAnalysis: resid {labels.residue_indices[first]} is "
                f"{labels.residue(first)}. Write resSeq for the file's numbers, or resindex if you mean the count."
            )

    def _near(self, node: Near) -> Array:
        selector = self._selector
        centre = self.mask(node.centre, np.ones(len(self._labels), bool))
        if node.guessed_unit:
            self.doubts.append(
                f"a distance with no unit is read in {node.guessed_unit}, as {node.distance:g} nm. Write its unit."
            )
        pairs, _ = close_pairs(selector.positions[centre], selector.positions, node.distance, selector.box)
        found = np.zeros(len(centre), bool)
        found[pairs[:, 1]] = True
        return found if node.includes_centre else found & ~centre

    def _noted(self, found: Array, term: str, field: str | None = None) -> Array:
        """Return a term's atoms. If there are none, note that, with what the field does hold."""
        if not found.any():
            self.misses.append(f"'{term}' matches nothing. {self._offer(field)}".strip())
        return found

    def _offer(self, field: str | None) -> str:
        if field is None:
            return ""
        if not (columns := self._columns(field)):
            values = self._values(field)
            return f"Here {field} runs from {values.min():g} to {values.max():g}."
        if not (words := [word for word in dict.fromkeys(columns[0].words) if word]):
            return f"The files give no {field}."
        return f"The files have {' '.join(words[:_LISTED])}{' ...' if len(words) > _LISTED else '.'}"

    def _columns(self, field: str) -> list[Column]:
        """Return the columns of a field of words, and none for a field of numbers."""
        labels = self._labels
        if field == "code":
            return [labels.codes]
        named = {"name": labels.names, "resname": labels.residue_names, "chain": labels.chains}
        others = {"segid": labels.segments, "icode": [labels.insertion_codes], "element": [labels.elements]}
        return (named | others).get(field, [])

    def _values(self, field: str) -> Array:
        labels = self._labels
        if field == "mass":  # the element's, so that heavy hydrogens are still light
            elements = (app.Element.getBySymbol(word) if word else None for word in labels.elements.words)
            masses = [element.mass.value_in_unit(unit.dalton) if element else 0.0 for element in elements]
            return np.array(masses)[labels.elements.places]
        return {
            "resSeq": labels.residue_numbers,
            "resid": labels.residue_indices,
            "resindex": labels.residue_indices,
            "chainid": labels.chain_indices,
            "serial": labels.serials,
            "index": np.arange(len(labels)),
            "bynum": np.arange(1, len(labels) + 1),
            "n_bonds": labels.bond_counts,
        }[field]


def _first_match(columns: list[Column], tests: Sequence[Callable[[str], object]], scope: Array) -> Array:
    """Return the atoms that pass a test in the first column where one in `scope` does, or else where any does.

    So a name is the file's if the file uses it there, and OpenMM's standard name otherwise.
    """
    masks = [column.where(test) for test in tests for column in columns]
    inside = (mask for mask in masks if (mask & scope).any())
    return next(inside, next((mask for mask in masks if mask.any()), masks[0]))


def _rank(node: Selection) -> int:
    """Return a term's turn within `and`. Those whose meaning depends on the other terms come last."""
    if isinstance(node, Logic):
        return max(map(_rank, node.parts))
    if node == Kind("backbone"):
        return 3
    ranks = {"resSeq": 1, "resname": 2, "name": 3}
    return ranks.get(node.field, 0) if isinstance(node, Words | Numbers | Comparison) else 0
