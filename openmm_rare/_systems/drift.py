"""A force on one particle that need not come from a potential. It belongs to the dynamics, not to the System."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.kernel import Kernel


@dataclass(frozen=True)
class Drift:
    """A force that is a function of x, y and z, as a kernel and as an expression for OpenMM."""

    kernel: Kernel  # gives a component for each axis
    per_dof: str  # the same vector for a CustomIntegrator: definitions that give the name `drift`

    @classmethod
    def from_texts(cls, texts: Sequence[str]) -> "Drift":
        """Compile one expression for each axis."""
        from openmm_rare._cv.lepton import to_lepton  # these bring in SymPy, which workers do without
        from openmm_rare._cv.variables import Variables

        variables = Variables({}, atoms=1, dimensions=len(texts))
        kernel = variables.kernel([variables.number(text) for text in texts])
        components = {axis: f"_{axis}(x)" for axis in "xyz"}
        written = [to_lepton(text, components, suffix=f"_{number}") for number, text in enumerate(texts)]
        formulas = [formula for formula, _ in written] + ["0"] * (3 - len(texts))
        definitions = [definition for _, own in written for definition in own]
        return cls(kernel, "; ".join([f"drift=vector({', '.join(formulas)})", *definitions]))

    def forces(self, positions: Array) -> Array:
        """Return the force at positions of shape (..., 1, dimensions), in the same shape."""
        return np.stack(self.kernel.many(positions, positions), axis=-1)[..., None, :]
