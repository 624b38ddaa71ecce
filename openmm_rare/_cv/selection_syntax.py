"""The syntax of selections: text to a tree.

It is MDTraj's language, with the spellings of VMD and MDAnalysis that do not conflict with it. Neither library can
read that: MDTraj takes any word that it does not know for a name, and MDAnalysis gives `resid` another meaning.
"""

import re
from dataclasses import dataclass
from typing import NoReturn

from openmm_rare._errors import InputError, suggest


def _spellings(table: dict[str, str]) -> dict[str, str]:
    return {spelling: name for name, others in table.items() for spelling in (name, *others.split())}


KINDS = _spellings(
    {
        "all": "everything",
        "none": "nothing",
        "protein": "is_protein",
        "nucleic": "is_nucleic",
        "water": "waters is_water",
        "ions": "ion",
        "backbone": "is_backbone",
        "sidechain": "is_sidechain",
        "hydrogen": "",
        "noh": "",
    }
)
WORD_FIELDS = _spellings(
    {
        "name": "",
        "resname": "resn",
        "code": "rescode resc",
        "chain": "chainID",
        "segid": "segname segment_id",
        "icode": "insertion",
        "element": "symbol type",
    }
)
NUMBER_FIELDS = _spellings(
    {
        "resSeq": "resseq residue resnum",
        "resid": "resi",
        "resindex": "",
        "chainid": "",
        "index": "",
        "serial": "id",
        "bynum": "",
        "n_bonds": "",
        "mass": "",
    }
)
_FIELDS = WORD_FIELDS | NUMBER_FIELDS
_LOGIC = _spellings({"and": "&& &", "or": "|| |", "not": "!"})
_COMPARISONS = _spellings({"<": "lt", "<=": "le", "==": "eq =", "!=": "ne", ">=": "ge", ">": "gt", "=~": ""})
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_NEARNESS = ("within", "exwithin", "pbwithin", "around")
_UNITS = {"nm": 1.0, "A": 0.1, "Å": 0.1, "\N{ANGSTROM SIGN}": 0.1, "angstrom": 0.1}
_RESERVED = {*KINDS, *_FIELDS, *_LOGIC, *_COMPARISONS, *_NEARNESS, "same", "byres", "of", "as", "to", "(", ")", ""}
_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|&&|\|\||[<>=!]=|=~|[()<>=!&|]|[^\s()<>=!&|"',@;][^\s()<>=!&|,@;]*)""")
_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)"
_SHORTEST_IN_ANGSTROMS = 1.5  # a bare distance under this would reach no other molecule, so it is in nm
_MOST_DEPTH = 100


@dataclass(frozen=True)
class Kind:
    """The atoms of a kind, such as `protein`."""

    name: str


@dataclass(frozen=True)
class Words:
    """The atoms whose field has one of some words."""

    field: str
    words: tuple[str, ...]


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, both included. One residue's number may have an insertion code."""

    text: str
    low: float
    high: float
    code: str | None = None


@dataclass(frozen=True)
class Numbers:
    """The atoms whose field lies in one of some ranges."""

    field: str
    ranges: tuple[Range, ...]


@dataclass(frozen=True)
class Comparison:
    """The atoms whose field compares so with a number, or for `=~` begins with a regular expression."""

    field: str
    operator: str
    value: float | str


@dataclass(frozen=True)
class Logic:
    """`and` or `or` of some selections, or `not` of one."""

    operator: str
    parts: tuple["Selection", ...]


@dataclass(frozen=True)
class Near:
    """The atoms within `distance` nm of a selection. `guessed_unit` is the unit if the user gave none."""

    distance: float
    centre: "Selection"
    includes_centre: bool
    guessed_unit: str | None


@dataclass(frozen=True)
class SameResidue:
    """All atoms of the residues that a selection touches."""

    inner: "Selection"


Selection = Kind | Words | Numbers | Comparison | Logic | Near | SameResidue


def parse_selection(text: str) -> Selection:
    """Return the tree of a selection, or raise InputError if any part of it is not understood."""
    return _Parser(text).whole()


class _Parser:
    """A recursive-descent parser, in which `not` binds tighter than `and`, and that than `or`."""

    def __init__(self, text: str) -> None:
        self._text, self._depth = text, 0
        tokens, position = [], 0
        while position < len(text.rstrip()):
            if not (match := _TOKEN.match(text, position)):
                self._refuse(f"{text[position:].lstrip()[0]!r} has no meaning here. Separate values by blanks")
            tokens.append(match[1])
            position = match.end()
        self._rest = ["", "", *reversed(tokens)]  # an empty token ends the input

    def whole(self) -> Selection:
        tree = self._joined("or")
        if self._rest[-1]:
            self._refuse(f"'{self._rest[-1]}' follows a complete selection. Join the two with 'and' or 'or'")
        return tree

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(f"cannot read the selection '{self._text}': {why}.")

    def _accept(self, *tokens: str) -> bool:
        found = _LOGIC.get(self._rest[-1], self._rest[-1]) in tokens
        if found:
            self._rest.pop()
        return found

    def _joined(self, operator: str) -> Selection:
        parts: list[Selection] = []
        while not parts or self._accept(operator):
            parts.append(self._joined("and") if operator == "or" else self._term())
        return parts[0] if len(parts) == 1 else Logic(operator, tuple(parts))

    def _term(self) -> Selection:
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            self._refuse(f"it nests more than {_MOST_DEPTH} deep")
        term = self._operand()
        self._depth -= 1
        return term

    def _operand(self) -> Selection:
        if self._accept("not"):
            return Logic("not", (self._term(),))
        if self._accept("("):
            inner = self._joined("or")
            if not self._accept(")"):
                self._refuse(f"expected ')', 'and' or 'or' but found '{self._rest[-1] or 'the end'}'")
            return inner
        word = self._rest.pop()
        if word in KINDS:
            return Kind(KINDS[word])
        if word in _FIELDS:
            return self._of_field(_FIELDS[word])
        if word in _NEARNESS:
            return self._near(word)
        if word == "byres" or (word == "same" and self._accept("residue") and self._accept("as")):
            return SameResidue(self._last_term(word))
        if _COMPARISONS.get(self._rest[-1]) in _MIRRORED and self._rest[-2] in _FIELDS:  # as in "5 < index"
            operator, field = _MIRRORED[_COMPARISONS[self._rest.pop()]], _FIELDS[self._rest.pop()]
            return self._comparison(field, operator, word)
        if not word:
            self._refuse("it ends too soon. Write it like 'name CA and resSeq 1 to 5'")
        known = [*dict.fromkeys([*KINDS.values(), *_FIELDS.values()]), "within", "same residue as"]
        self._refuse(f"'{word}' is no keyword. {suggest(word, known)}".rstrip(".?"))

    def _last_term(self, word: str) -> Selection:
        """Return the operand of a word that in VMD and MDAnalysis reaches to the end, which is seldom meant."""
        term = self._term()
        if _LOGIC.get(self._rest[-1]) in ("and", "or"):
            self._refuse(f"it is unclear how far '{word}' reaches. Put it in brackets, as in '({word} ...) and ...'")
        return term

    def _near(self, word: str) -> Near:
        match = re.fullmatch(f"({_NUMBER})(.*)", self._rest.pop())
        unit = match and (match[2] or (self._rest.pop() if self._rest[-1] in _UNITS else None))
        if not match or unit not in (None, *_UNITS) or float(match[1]) <= 0 or self._accept("of") == (word == "around"):
            self._refuse("write it like 'within 0.5 nm of resname LIG', or 'around 5 A resname LIG'")
        guessed = None if unit else "nm" if float(match[1]) < _SHORTEST_IN_ANGSTROMS else "Å"
        distance = float(match[1]) * _UNITS[unit or guessed or ""]
        return Near(distance, self._last_term(word), word in ("within", "pbwithin"), guessed)

    def _of_field(self, field: str) -> Selection:
        if self._rest[-1] in _COMPARISONS:
            return self._comparison(field, _COMPARISONS[self._rest.pop()], self._rest.pop())
        values: list[str] = []
        while self._rest[-1] not in _RESERVED or (values and self._rest[-1] == "to"):
            values.append(self._rest.pop())
        if not values:
            self._refuse(f"'{field}' needs a value after it. Put a value that is also a keyword in quotes")
        for word in values[1:]:
            if word.lower() in ("and", "or", "not", "to") and (field in WORD_FIELDS or word != "to"):
                self._refuse(f"'{word}' cannot stand in a list of {field}. Keywords are in lower case")
        values = [_unquoted(value) for value in values]
        if field == "chainid" and all(value.isalpha() for value in values):
            field = "chain"
        if field in WORD_FIELDS:
            return Words(field, tuple(values))
        joined = re.sub(r"\s*(?::| to )\s*", ":", " ".join(values))
        return Numbers(field, tuple(self._range(field, text) for text in joined.split()))

    def _range(self, field: str, text: str) -> Range:
        if field == "resSeq" and (match := re.fullmatch(r"(-?\d+)([A-Za-z])", text)):
            return Range(text, int(match[1]), int(match[1]), match[2])
        number = _NUMBER if field == "mass" else r"-?\d+(?:\.0*)?"
        if not (match := re.fullmatch(f"({number})(?:[:-]({number}))?", text)):
            self._refuse(f"'{text}' is no value of {field}. Give numbers, or ranges such as '1 to 5' or '1:5'")
        low, high = float(match[1]), float(match[2] or match[1])
        if high < low:
            self._refuse(f"the range {text} runs backward")
        return Range(text, low, high)

    def _comparison(self, field: str, operator: str, token: str) -> Selection:
        value = _unquoted(token)
        if token in _RESERVED:
            self._refuse(f"'{field} {operator}' needs a value after it")
        if field in NUMBER_FIELDS and operator != "=~" and re.fullmatch(_NUMBER, value):
            return Comparison(field, operator, float(value))
        if field in WORD_FIELDS and operator in ("==", "!="):
            return Words(field, (value,)) if operator == "==" else Logic("not", (Words(field, (value,)),))
        if field not in WORD_FIELDS or operator != "=~":
            self._refuse(f"{field} cannot be compared by '{operator} {value}'")
        try:
            re.compile(value)
        except re.error as error:
            self._refuse(f"'{value}' is no regular expression ({error})")
        return Comparison(field, operator, value)


def _unquoted(token: str) -> str:
    return token[1:-1] if token[:1] in ("'", '"') else token
