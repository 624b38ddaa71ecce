"""Random expressions of x, y and z that are finite everywhere, and OpenMM's own evaluation of them."""

import numpy as np
import openmm as mm
from hypothesis import strategies as st

# Each keeps its argument inside its domain and its value moderate, so rounding is not amplified.
UNARY = [
    *(
        f"{name}({{}})"
        for name in ("sin", "cos", "atan", "tanh", "erf", "erfc", "abs", "floor", "ceil", "step", "delta")
    ),
    *(f"{name}(sin({{}}))" for name in ("exp", "tan", "sec", "sinh", "cosh", "square", "cube")),
    *(f"{name}(1.5 + cos({{}}))" for name in ("log", "sqrt", "recip", "csc", "cot")),
    *("asin(0.9*sin({}))", "acos(0.9*sin({}))", "-{}", "({})", "-sin({})^2", "(2 + sin({}))^-3", "(2 + sin({}))^0.5"),
]
BINARY = [
    *("{} + {}", "{} - {}", "{}*{}", "{}/(2 + sin({}))", "min({}, {} + 0.013)", "max({}, {} + 0.013)"),
    *("atan2({}, 2 + sin({}))", "(2 + sin({}))^cos({})", "2^1.5^sin({})*{}"),
    "select(step(x - y), {}, {})",
]
LEAVES = st.sampled_from(["x", "y", "z", "x", "y", "z", "0.37", "2.3", "1.7e-1"])


def _grow(parts):
    return st.builds(str.format, st.sampled_from(UNARY), parts) | st.builds(
        str.format, st.sampled_from(BINARY), parts, parts
    )


EXPRESSIONS = st.recursive(LEAVES, _grow, max_leaves=6)
POINTS = st.integers(0, 10**6).map(lambda seed: np.random.default_rng(seed).uniform(-2, 2, (1, 3)))
EVERY_FUNCTION = [form.format("(x*y + z)") for form in UNARY] + [form.format("(x - z)", "y*z") for form in BINARY]


def system_of(expressions):
    """One particle for each expression."""
    system = mm.System()
    for expression in expressions:
        force = mm.CustomExternalForce(expression)
        force.addParticle(system.addParticle(1), [])
        system.addForce(force)
    return system


def by_openmm(system, positions):
    context = mm.Context(system, mm.VerletIntegrator(1), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    state = context.getState(energy=True, forces=True)
    return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value
