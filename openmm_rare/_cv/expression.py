"""The expression language's syntax: text to a tree. Precedence follows Lepton, OpenMM's own parser."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from openmm_rare._errors import InputError

MAX_LENGTH = 20_000
MAX_DEPTH = 200
CONSTANTS = {"pi": math.pi, "deg": math.pi / 180}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
KEYWORDS = ("and", "or", "not")

_TOKEN = re.compile(
    r"""\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|"[^"]*"|'[^']*'|\*\*|[<>=!]=|[-+*/^(),<>;=])""", re.ASCII
)
_HINTS = {
    **dict.fromkeys(("&", "|", "AND", "And", "OR", "Or"), "Join conditions with 'and' or 'or'."),
    **dict.fromkeys(("°", "deg", "degrees"), "Write 60 degrees as 60*deg."),
    **dict.fromkeys(
        ("nm", "A", "Å", "\N{ANGSTROM SIGN}", "ps", "rad"), "Numbers here are bare, in nm, ps and radians."
    ),
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "Use the keyboard's minus sign."),
    **dict.fromkeys("≤≥", "Write <= or >=."),
    "=": "Compare with <, <=, >, >= or ==.",
    ",": "Write a decimal point, not a comma.",
}
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_NOT_BINDING = 3
_SIGN_BINDING = 7


@dataclass(frozen=True)
class Name:
    """A reference to a variable, a definition or a constant."""

    text: str


@dataclass(frozen=True, eq=False)
class FunctionCall:
    """A function or an operator applied to its arguments. Unary minus is the function "negate"."""

    function: str
    arguments: tuple["Node", ...]


Node = float | str | Name | FunctionCall


@dataclass(frozen=True)
class Expression:
    """A tree, and the definitions that follow it after semicolons."""

    tree: Node
    definitions: dict[str, Node]


def parse(text: str) -> Expression:
    """Return the tree and the definitions of an expression, or raise InputError."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters. Split it into several variables.")
    return _Parser(text).expression()


def as_text(node: Node, definitions: Mapping[str, Node]) -> str:
    """Write a tree as an expression that needs none of the definitions."""
    if isinstance(node, float):
        return repr(node).removesuffix(".0")
    if isinstance(node, str):
        return f'"{node}"' if "'" in node else f"'{node}'"
    if isinstance(node, Name):
        return as_text(definitions[node.text], definitions) if node.text in definitions else node.text
    parts = [as_text(argument, definitions) for argument in node.arguments]
    if node.function in _BINDING:
        return f"({parts[0]} {node.function} {parts[1]})"
    return f"(-{parts[0]})" if node.function == "negate" else f"{node.function}({', '.join(parts)})"


def tokens(text: str) -> list[str]:
    """Split an expression into numbers, names, quoted texts and operators."""
    text = re.sub(r"\s", " ", text)  # a no-break space too
    found, position, end = [], 0, len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if not match:
            character = text[position:].lstrip()[0]
            raise InputError(f'unexpected character {character!r} in "{text}". {_HINTS.get(character, "")}'.strip())
        found.append("^" if match[1] == "**" else match[1])
        position = match.end()
    return found


class _Parser:
    """An operator-precedence parser. `_BINDING` says how tightly each operator binds."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._rest = ["", *reversed(tokens(text))]  # the empty token ends the input
        self._depth = 0

    def expression(self) -> Expression:
        tree, definitions = self._binary(0), {}
        while self._accept(";") and self._rest[-1]:
            name = self._take(str.isidentifier, "a name to define")
            self._take("=".__eq__, "'='")
            if name in definitions:
                raise InputError(f"'{name}' is defined twice in \"{self._text}\". Remove one definition.")
            definitions[name] = self._binary(0)
        self._take("".__eq__, "an operator or the end")
        return Expression(tree, definitions)

    def _accept(self, token: str) -> bool:
        if self._rest[-1] != token:
            return False
        self._rest.pop()
        return True

    def _take(self, fits: Callable[[str], bool], wanted: str) -> str:
        token = self._rest[-1]
        if not fits(token):
            found = f"'{token}'" if token else "the end"
            raise InputError(f'expected {wanted} but found {found} in "{self._text}". {_HINTS.get(token, "")}'.strip())
        return self._rest.pop()

    def _binary(self, binding: int) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"the expression nests more than {MAX_DEPTH} deep. Split it into several variables.")
        left = self._operand()
        compared: Node | None = None  # the middle term of a chain such as a < b < c
        while _BINDING.get(self._rest[-1], 0) > binding:
            operator = self._rest.pop()
            right = self._binary(_SIGN_BINDING if operator == "^" else _BINDING[operator])
            if operator in COMPARISONS and compared is not None:
                left = FunctionCall("and", (left, FunctionCall(operator, (compared, right))))
            else:
                left = FunctionCall(operator, (left, right))
            compared = right if operator in COMPARISONS else None
        self._depth -= 1
        return left

    def _operand(self) -> Node:
        if self._accept("-"):
            return FunctionCall("negate", (self._binary(_SIGN_BINDING),))
        if self._accept("+"):
            return self._binary(_SIGN_BINDING)
        if self._accept("not"):
            return FunctionCall("not", (self._binary(_NOT_BINDING),))
        if self._accept("("):
            inner = self._binary(0)
            self._take(")".__eq__, "')'")
            return inner
        token = self._take(lambda word: bool(re.match(r"[\w.\"']", word)) and word not in KEYWORDS, "a value")
        if token[0] in "\"'":
            return token[1:-1]
        if not token.isidentifier():
            return float(token)
        if not self._accept("("):
            return Name(token)
        arguments = [self._binary(0)]
        while self._accept(","):
            arguments.append(self._binary(0))
        self._take(")".__eq__, "',' or ')'")
        return FunctionCall(token, tuple(arguments))
