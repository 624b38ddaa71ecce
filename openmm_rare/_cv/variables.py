"""The expression language's meaning: a run file's variables and conditions, compiled into kernels."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from openmm_rare._arrays import Array
from openmm_rare._cv.expression import CONSTANTS, KEYWORDS, FunctionCall, Name, Node, as_text, parse
from openmm_rare._cv.functions import ALGEBRA, COMPARE, EXTRA, LOGIC, Expr
from openmm_rare._cv.geometry import Geometry, Point
from openmm_rare._cv.groups import Groups, TopologyContext
from openmm_rare._cv.kernel import Kernel
from openmm_rare._cv.measures import HydrogenBonds, Measure
from openmm_rare._cv.program import Program
from openmm_rare._errors import InputError, error_key, suggest

_AXES = "xyz"
_OF_POINTS = {"distance": 2, "angle": 3, "dihedral": 4}
_OF_POINTS |= {f"{name}_{axis}": count for name, count in (("position", 1), ("displacement", 2)) for axis in _AXES}
_NUMERIC = ALGEBRA | EXTRA
_ARITY = {name: arity for name, (arity, _) in _NUMERIC.items()} | _OF_POINTS | {"ddt": 1}
# name: (how many texts may come first, how many numbers may follow, an example)
_OF_GROUPS = {
    "rmsd": ((2, 3), (0,), "'name CA', 'native.pdb'"),
    "radius_of_gyration": ((1,), (0,), "'protein'"),
    "coordination": ((2,), (1,), "'name Na', 'water and name O', 0.32"),
    "coordination_moment": ((1,), (2,), "'all', 1.5, 2"),
    "native_contacts": ((2,), (0, 1), "'protein and not element H', 'native.pdb'"),
    "min_distance": ((2,), (0,), "'resname LIG', 'protein and noh'"),
    "hydrogen_bonds": ((2,), (0, 1, 2), "'resname LIG', 'protein'"),
}
_ENERGY = "potential_energy"
_UNNAMED = "a variable"
_RANGES = {"angle": (0.0, math.pi), "dihedral": (-math.pi, math.pi)}
_RANGES |= dict.fromkeys({"distance", *_OF_GROUPS} - {"coordination_moment"}, (0.0, math.inf))


@dataclass(frozen=True)
class Basic:
    """A variable that is read off the atoms, as a distance is, and not worked out from other variables."""

    name: str  # an expression that gives it
    low: float = -math.inf
    high: float = math.inf
    bond: frozenset[int] | None = None  # the two middle atoms of a dihedral between atoms

    @property
    def is_dihedral(self) -> bool:
        return self.low == -math.pi

    @property
    def is_angle(self) -> bool:
        return math.isfinite(self.high)


@dataclass
class _Scope:
    """The definitions that follow one expression."""

    trees: Mapping[str, Node]
    values: dict[str, Expr | None] = field(default_factory=dict)  # None while it is being compiled


class Variables:
    """Compiles expressions over one system. Each call returns a symbol of `program`."""

    def __init__(
        self,
        texts: Mapping[str, str | Measure | None],
        atoms: int,
        dimensions: int,
        box: Array | None = None,
        topology_context: TopologyContext | None = None,
        eager: bool = True,
    ) -> None:
        """Take the named variables in `texts`. Unless `eager`, each is compiled on first use.

        None in `texts` stands for user code that is not at hand.
        """
        self._topology = topology_context
        self.program = Program()
        self._geometry = Geometry(self.program, dimensions, box)
        self.groups = None if topology_context is None else Groups(self._geometry, topology_context)
        self._atoms = atoms
        self.indices: set[int] = set()  # of the atoms that expressions have named by number
        self._texts = texts
        self._built_in = {name: sp.Float(value) for name, value in CONSTANTS.items()}
        if atoms == 1:
            self._built_in |= {name: self._geometry.position(0, axis) for axis, name in enumerate(_AXES[:dimensions])}
        self._values: dict[str, Expr | None] = {}
        self.compared: list[Expr] = []  # both sides of every comparison so far
        self._texts_compared: dict[Expr, str] = {}
        self.reference_angles: list[float] = []  # the constants that angular_distance() was given
        self._basics: dict[Expr, Basic] = {}
        for name in texts:
            if not (name.isidentifier() and name.isascii()) or name in KEYWORDS or name in self._built_in:
                message = "this name is taken, or is not made of letters, digits and '_'. Choose another."
                raise InputError(message, f"variables.{name}")
        self.named = {name: self._variable(name) for name in texts if eager}

    @classmethod
    def over(cls, program: Program, names: Mapping[str, Expr]) -> "Variables":
        """Return a compiler for a force's expression, which knows the given names and no atoms."""
        variables = cls({}, atoms=0, dimensions=3)
        variables.program, variables._built_in = program, dict(names)
        return variables

    def number(self, text: str) -> Expr:
        """Compile an expression whose value is a number."""
        return self._compile(text, condition=False)

    def condition(self, text: str) -> Expr:
        """Compile a condition, whose value is 1 where it holds and 0 elsewhere."""
        return self._compile(text, condition=True)

    def position(self, atom: int, axis: int) -> Expr:
        return self._geometry.position(atom, axis)

    def uses_velocities(self, value: Expr) -> bool:
        return not self.program.inputs([value]).isdisjoint(self._velocities())

    def reversible(self, values: Sequence[Expr]) -> bool:
        """Return whether `values` are sure to stay the same when all velocities are negated."""
        return self.program.even_in(values, self._velocities())

    def basics_of(self, values: Sequence[Expr]) -> dict[Expr, Basic]:
        """Return the basic variables that `values` depend on, by symbol, under the user's names if any."""
        names = {symbol: name for name, symbol in (self._built_in | self._values).items()}
        symbols = sorted(self.program.inputs(values, self._basics), key=str)
        basics = {symbol: self._basics.get(symbol, Basic(_UNNAMED)) for symbol in symbols}
        return {symbol: replace(basic, name=names.get(symbol, basic.name)) for symbol, basic in basics.items()}

    def named_basics(self, values: Sequence[Expr]) -> dict[Expr, Basic]:
        """Return those of `basics_of` that an expression gives, and that do not depend on velocities."""
        basics = self.basics_of(values).items()
        return {key: one for key, one in basics if one.name != _UNNAMED and not self.uses_velocities(key)}

    def sides_of(self, condition: str) -> list[str]:
        """Return the sides of a condition's comparisons that are not constants, as expressions."""
        known = len(self.compared)
        self.condition(condition)
        return [self._texts_compared[side] for side in self.compared[known:] if not side.is_Number]

    def kernel(self, outputs: Sequence[Expr]) -> Kernel:
        """Return the function of a frame that computes `outputs`."""
        used = self.program.inputs(outputs)
        positions = {symbol: place for symbol, place in self._geometry.positions.items() if symbol in used}
        velocities = {symbol: place for symbol, place in self._geometry.velocities.items() if symbol in used}
        measured, rates = (
            {measure: symbols for measure, symbols in known.items() if not used.isdisjoint(symbols)}
            for known in (self._geometry.measured, self._geometry.measured_rates)
        )
        arguments = [*positions, *velocities, *itertools.chain(*measured.values(), *rates.values())]
        return Kernel(
            source=self.program.source(arguments, outputs),
            position_inputs=tuple(positions.values()),
            velocity_inputs=tuple(velocities.values()),
            measured=tuple(measured),
            measured_rates=tuple(rates),
        )

    def _velocities(self) -> set[Expr]:
        return {*self._geometry.velocities, *itertools.chain(*self._geometry.measured_rates.values())}

    def _compile(self, text: str, condition: bool) -> Expr:
        expression = parse(text)
        compile_tree = self._condition if condition else self._number
        try:
            return self.program.let(compile_tree(expression.tree, _Scope(expression.definitions)))
        except RecursionError:
            raise InputError("the expression has too many terms. Split it into several variables.") from None

    def _variable(self, name: str) -> Expr:
        if name not in self._values:
            self._values[name] = None
            with error_key(f"variables.{name}"):
                if (text := self._texts[name]) is None:
                    raise InputError("this is your own code, which reading a run never calls. Pass it as a function.")
                self._values[name] = self.number(text) if isinstance(text, str) else self._geometry.measure(text)[0]
        return self._values[name]

    def _name(self, name: str, scope: _Scope) -> Expr:
        if name in scope.trees:
            if name not in scope.values:
                scope.values[name] = None
                scope.values[name] = self._number(scope.trees[name], scope)
            value = scope.values[name]
        elif name in self._texts:
            value = self._variable(name)
        elif name in self._built_in:
            value = self._built_in[name]
        elif name == _ENERGY:
            value = self._energy()
        else:
            raise InputError(f"unknown name '{name}'. {suggest(name, [*scope.trees, *self._texts, *self._built_in])}")
        if value is None:
            raise InputError(f"'{name}' is defined in terms of itself. Break the circle.")
        return value

    def _condition(self, node: Node, scope: _Scope) -> Expr:
        if isinstance(node, FunctionCall) and node.function in LOGIC:
            return self.program.let(LOGIC[node.function](*(self._condition(part, scope) for part in node.arguments)))
        if isinstance(node, FunctionCall) and node.function in COMPARE:
            sides = [self._number(side, scope) for side in node.arguments]
            self.compared += sides
            for side, tree in zip(sides, node.arguments, strict=True):
                self._texts_compared.setdefault(side, as_text(tree, scope.trees))
            return self.program.let(COMPARE[node.function](*sides))
        raise InputError('expected a condition, such as "r < 1.2", but found a number. Add a comparison.')

    def _number(self, node: Node, scope: _Scope) -> Expr:
        if isinstance(node, float):
            return self.program.let(sp.Float(node))
        if isinstance(node, Name):
            return self._name(node.text, scope)
        if isinstance(node, str):
            raise InputError(f"expected a number but found the text '{node}'. Remove the quotes.")
        if node.function in COMPARE or node.function in LOGIC:
            raise InputError(f"'{node.function}' makes a condition, but a number is needed. For 0 or 1, use step().")
        if node.function in _OF_GROUPS:
            return self._basic(node, scope, self._of_groups(node, scope))
        if node.function not in _ARITY:
            known = filter(str.isidentifier, [*_ARITY, *_OF_GROUPS])
            raise InputError(f"unknown function '{node.function}'. {suggest(node.function, known)}")
        if len(node.arguments) != _ARITY[node.function]:
            raise InputError(f"{node.function}() takes {_ARITY[node.function]} argument(s), not {len(node.arguments)}.")
        if node.function in _OF_POINTS:
            return self._basic(node, scope, self._of_points(node))
        arguments = [self._number(argument, scope) for argument in node.arguments]
        if node.function == "ddt":
            return self._basic(node, scope, self._time_derivative(arguments[0]))
        if node.function == "angular_distance":
            self.reference_angles += [float(argument) for argument in arguments if argument.is_Number]
        return self.program.let(_NUMERIC[node.function][1](*arguments))

    def _basic(self, call: FunctionCall, scope: _Scope, value: Expr) -> Expr:
        symbol = self.program.let(value)
        low, high = _RANGES.get(call.function, (-math.inf, math.inf))
        middle = [int(atom) for atom in call.arguments[1:3] if isinstance(atom, float)]
        bond = frozenset(middle) if call.function == "dihedral" and len(middle) == 2 else None
        self._basics.setdefault(symbol, Basic(as_text(call, scope.trees), low, high, bond))
        return symbol

    def _of_points(self, call: FunctionCall) -> Expr:
        points: list[Point] = []
        for point in call.arguments:
            if isinstance(point, str):
                points.append(self._selecting().centre(point))
            elif isinstance(point, float) and point.is_integer() and point < self._atoms:
                points.append(int(point))
                self.indices.add(int(point))
            else:
                wanted = f"whole numbers from 0 to {self._atoms - 1}, or selections in quotes"
                raise InputError(f"{call.function}() takes atom indices: {wanted}.")
        if any(first == second for first, second in itertools.combinations(points, 2)):
            raise InputError(f"{call.function}() names the same atom twice. Give different atoms.")
        if call.function.startswith("position_"):
            return self._geometry.position(points[0], _AXES.index(call.function[-1]))
        if call.function.startswith("displacement_"):
            return self._geometry.displacement(*points)[_AXES.index(call.function[-1])]
        return getattr(self._geometry, call.function)(*points)

    def _of_groups(self, call: FunctionCall, scope: _Scope) -> Expr:
        texts, numbers, example = _OF_GROUPS[call.function]
        first = list(itertools.takewhile(lambda argument: isinstance(argument, str), call.arguments))
        rest = call.arguments[len(first) :]
        if len(first) not in texts or len(rest) not in numbers:
            raise InputError(f"write it like {call.function}({example}), with the selection in quotes.")
        return getattr(self._selecting(), call.function)(*first, *(self._number(node, scope) for node in rest))

    def _selecting(self) -> Groups:
        if self.groups is None:
            raise InputError("there are no atoms to select here.")
        return self.groups

    def _energy(self) -> Expr:
        if self._topology is None or self._topology.energy is None:
            raise InputError(f"{_ENERGY} is known only to variables and states, while the run is going.")
        return self._geometry.measure(self._topology.energy)[0]

    def _time_derivative(self, value: Expr) -> Expr:
        if self.uses_velocities(value):
            raise InputError("ddt() of something that holds ddt() would need accelerations. Use positions only.")
        if self._topology is not None and self._topology.energy in self.kernel([value]).measured:
            raise InputError(f"ddt() of {_ENERGY} would be lost in its rounding. Use positions only.")
        if any(isinstance(measure, HydrogenBonds) for measure in self.kernel([value]).measured):
            raise InputError("hydrogen_bonds() is a whole number, which has no ddt().")
        positions = sorted(self.program.inputs([value]), key=str)
        return self.program.derivative(value, {symbol: self._geometry.velocity_of(symbol) for symbol in positions})
