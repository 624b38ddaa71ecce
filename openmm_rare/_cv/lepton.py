"""Expressions of x, y and z, rewritten for Lepton, OpenMM's own parser."""

from collections.abc import Mapping

from openmm_rare._cv.expression import CONSTANTS, FunctionCall, Name, Node, parse
from openmm_rare._cv.functions import ALGEBRA
from openmm_rare._errors import InputError


def to_lepton(text: str, renamed: Mapping[str, str] | None = None, suffix: str = "_") -> tuple[str, list[str]]:
    """Return the formula and its definitions, whose names get `suffix`. Each comes after its uses, as Lepton wants."""
    expression = parse(text)
    names = {name: repr(value) for name, value in CONSTANTS.items()} | dict(renamed or {})
    defined: dict[str, str] = {}

    def write(node: Node) -> str:
        if isinstance(node, Name):
            if node.text not in expression.definitions:
                return names.get(node.text, node.text)
            if node.text not in defined:
                defined[node.text] = write(expression.definitions[node.text])
            return node.text + suffix
        if not isinstance(node, FunctionCall):
            return repr(node)
        if node.function not in ALGEBRA:
            raise InputError(f"a force cannot use {node.function}(). Write it with x, y, z and OpenMM's functions.")
        parts = [write(argument) for argument in node.arguments]
        if node.function.isidentifier():
            return f"(-{parts[0]})" if node.function == "negate" else f"{node.function}({', '.join(parts)})"
        return f"({node.function.join(parts)})"

    return write(expression.tree), [f"{name}{suffix}={defined[name]}" for name in reversed(defined)]
