"""Writes the source of a system's compiled module. SymPy differentiates the energy; `template` holds the loop."""

from pathlib import Path

import numpy as np
import sympy as sp

from openmm_rare._arrays import Array
from openmm_rare._cv.functions import Expr, Larger, Select, less
from openmm_rare._cv.geometry import Geometry
from openmm_rare._cv.kernel import Kernel
from openmm_rare._cv.program import Program
from openmm_rare._cv.variables import Variables
from openmm_rare._engines.compiled.table import table_function
from openmm_rare._engines.compiled.terms import Term, UnsupportedError, read_terms
from openmm_rare._errors import InputError
from openmm_rare._systems.physics import Physics, periodic_box

_PARTICLE_COLUMNS = 2  # of the table of terms: each particle's first degree of freedom. The parameters follow


def generate(physics: Physics) -> tuple[str, Array]:
    """Return the module's source, and its table of terms.

    Parameters, masses, the time step and the temperature are data and not code, so changing them compiles nothing.
    """
    terms = [term for term in read_terms(physics.system) if len(term.particles)]
    dimensions, box = physics.dimensions, periodic_box(physics.system)
    columns = _PARTICLE_COLUMNS + max((len(term.parameters) for term in terms), default=0)
    table = np.zeros((sum(len(term.particles) for term in terms), columns))
    functions, loops, first = [], [], 0
    for number, term in enumerate(terms):
        rows = slice(first, first + len(term.particles))
        first = rows.stop
        table[rows, : term.particles.shape[1]] = dimensions * term.particles
        for column, values in enumerate(term.parameters.values(), start=_PARTICLE_COLUMNS):
            table[rows, column] = values
        try:
            functions.append(_term_function(term, f"term_{number}", dimensions, box if term.periodic else None))
        except InputError as error:
            raise UnsupportedError(f"the expression of {term.label} cannot be compiled: {error.message}") from error
        loops += _term_loop(term, f"term_{number}", rows, dimensions)

    if drift := physics.dynamics.drift:
        functions.append(_renamed(drift.kernel, "drift"))
        loops.append(f"pushes = drift({_arguments(drift.kernel, dimensions)})")
        loops += [f"store(f, {axis}, pushes[{axis}])" for axis in range(dimensions)]
    classifier = physics.classifier.kernel
    functions.append(_renamed(classifier, "readings"))
    order = "out[0]"
    if (tabulated := physics.classifier.table) is not None:
        function, numbers = table_function(tabulated, len(table))
        functions.append(function)
        table = np.concatenate((table, np.repeat(numbers[:, None], columns, axis=1)))
        order = f"tabulated(terms, {', '.join(f'out[{axis}]' for axis in range(len(tabulated.axes)))})"
    lines = ["def classifier(x, v, sign, terms):", f"out = readings({_arguments(classifier, dimensions)})"]
    functions.append("\n    ".join([*lines, f"return {order}, out[-1]"]))
    templates = ["template.py"]
    if physics.coordinate:
        templates.append("umbrella_template.py")
        functions += _restraint(physics.coordinate.kernel, dimensions)

    kind = physics.dynamics.kind
    parts = [
        *(Path(__file__).with_name(name).read_text(encoding="utf-8") for name in templates),
        "from openmm_rare._engines.compiled.lanes import FUNCTIONS, gather, spread\nglobals().update(FUNCTIONS)",
        f"FREEDOM, DIMENSIONS = {physics.atoms * dimensions}, {dimensions}",
        f"INERTIAL, NOISY, COLLIDING = {kind != 'brownian'}, {kind != 'nve'}, {kind == 'andersen'}",
        *(f"@inlined\n{function}" for function in functions),
        "\n    ".join(["@inlined\ndef forces(x, f, terms):", *_CLEAR, *loops, "return energy"]),
    ]
    return "\n\n\n".join(parts) + "\n", table


_CLEAR = ("energy = spread(0.0)", "for k in range(FREEDOM):", "    store(f, k, 0.0)")


def _term_function(term: Term, name: str, dimensions: int, box: Array | None) -> str:
    """Write a function from a term's coordinates and parameters to its energy and the force on its last particle."""
    program = Program()
    geometry = Geometry(program, dimensions, box)
    particles = range(term.particles.shape[1])
    coordinates = [geometry.position(particle, axis) for particle in particles for axis in range(dimensions)]
    parameters = {key: sp.Symbol(f"p{index}", real=True) for index, key in enumerate(term.parameters)}
    if len(particles) == 1:
        names = {key: geometry.position(0, axis) for axis, key in enumerate("xyz")}
        energy = Variables.over(program, names | parameters).number(term.expression)
        force = [-program.derivative(energy, {coordinate: 1}) for coordinate in coordinates]
    else:
        # As a function of r^2, so that even powers of r need no square root.
        separation = geometry.displacement(0, 1)[:dimensions]
        square = program.let(sum(part**2 for part in separation), positive=True)
        energy = Variables.over(program, {"r": sp.sqrt(square)} | parameters).number(term.expression)
        if term.switch is not None and term.cutoff is not None:
            t = program.let(Larger(0, (sp.sqrt(square) - term.switch) / (term.cutoff - term.switch)))
            energy = energy * (1 - t**3 * (10 - 15 * t + 6 * t**2))
        energy = program.let(energy)
        scale = -2 * program.derivative(energy, {square: 1})
        if term.cutoff is not None:
            inside = program.let(less(square, term.cutoff**2))
            energy, scale = Select(inside, energy, 0), Select(inside, scale, 0)
        force = [program.let(scale) * part for part in separation]
    outputs: list[Expr] = [program.let(value) for value in (energy, *force)]
    return program.source([*coordinates, *parameters.values()], outputs, name)


def _term_loop(term: Term, name: str, rows: slice, dimensions: int) -> list[str]:
    """Write the loop that adds up a term's energy and forces over its rows of the table."""
    particles, axes = "ij"[: term.particles.shape[1]], range(dimensions)
    arguments = [f"load(x, {particle} + {axis})" for particle in particles for axis in axes]
    arguments += [f"spread(terms[row, {_PARTICLE_COLUMNS + index}])" for index in range(len(term.parameters))]
    body = [f"{particle} = int(terms[row, {column}])" for column, particle in enumerate(particles)]
    body += [f"out = {name}({', '.join(arguments)})", "energy = energy + out[0]"]
    for particle, sign in zip(reversed(particles), "+-", strict=False):
        body += [f"store(f, {particle} + {k}, load(f, {particle} + {k}) {sign} out[{k + 1}])" for k in axes]
    return [f"for row in range({rows.start}, {rows.stop}):", *(f"    {line}" for line in body)]


def _restraint(kernel: Kernel, dimensions: int) -> list[str]:
    """Write the functions that evaluate the order parameter and add an umbrella window's force."""
    rows = [atom * dimensions + axis for atom, axis in kernel.position_inputs]
    lines = [
        "def restrain(x, f, centre, stiffness, lowest):",
        f"out = coordinate({_arguments(kernel, dimensions)})",
        "pull = stiffness * maximum(out[0] - centre, lowest)",
        *(f"store(f, {row}, load(f, {row}) - pull * out[{index}])" for index, row in enumerate(rows, start=1)),
        "return out[0]",
    ]
    return [_renamed(kernel, "coordinate"), "\n    ".join(lines)]


def _renamed(kernel: Kernel, name: str) -> str:
    return kernel.source.replace("def evaluate(", f"def {name}(", 1)


def _arguments(kernel: Kernel, dimensions: int) -> str:
    arguments = [f"load(x, {atom * dimensions + axis})" for atom, axis in kernel.position_inputs]
    arguments += [f"sign * load(v, {atom * dimensions + axis})" for atom, axis in kernel.velocity_inputs]
    return ", ".join(arguments)
