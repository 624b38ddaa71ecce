"""What an engine reads off every frame: the order parameter, and which state the frame is in."""

from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import CellTable
from openmm_rare._cv.kernel import Kernel
from openmm_rare._errors import InputError

# State codes. The products follow the reactant, and any other states follow the products.
OVERLAP = -2  # in two states at once, which is an error in the input
BROKEN = -1  # a value that a state or the order parameter needs is not finite
NO_STATE = 0
REACTANT = 1
MAX_STATES = 50  # so that a mask of them is exact in a float


@dataclass(frozen=True)
class FrameClassifier:
    """Evaluates the order parameter lambda and the state code of frames."""

    kernel: Kernel  # gives the order parameter, or the variables of `table`, and then the state code
    states: tuple[str, ...]  # the name of code 1, 2, ...
    products: int  # how many of them are products
    reversible: bool  # whether a frame is sure to read the same with its velocities negated
    table: CellTable | None = None  # the order parameter, if the run has built it

    @property
    def uses_velocities(self) -> bool:
        return bool(self.kernel.velocity_inputs or self.kernel.measured_rates)

    @property
    def any_state(self) -> int:
        """Every state, as a mask with one bit for each code."""
        return (1 << len(self.states) + 1) - 2

    @property
    def other_states(self) -> int:
        """Every state but the reactant, as a mask."""
        return self.any_state & ~(1 << REACTANT)

    def is_product(self, code: int) -> bool:
        return REACTANT < code <= REACTANT + self.products

    def are_products(self, codes: Array) -> Array:
        return (codes > REACTANT) & (codes <= REACTANT + self.products)

    def read(self, positions: Array, velocities: Array) -> tuple[float, int]:
        """Return the order parameter and the state code of one frame. Raise InputError if it is in two states."""
        outputs = self.kernel.one(positions, velocities)
        if outputs[-1] == OVERLAP:
            raise self.overlap_error()
        return outputs[0] if self.table is None else self.table.one(outputs[:-1]), int(outputs[-1])

    def read_many(self, positions: Array, velocities: Array) -> tuple[Array, Array]:
        """Like `read`, for many frames. The caller must look for OVERLAP, since it may discard some of them."""
        *values, code = self.kernel.many(positions, velocities)
        return values[0] if self.table is None else self.table.many(values), code.astype(np.int8)

    def progress(self, order: Array, state: Array) -> Array:
        """Return the order parameter as interfaces see it: -inf in the reactant, and inf in a product."""
        progress, state = order.copy(), state.astype(np.int8)  # these are often columns, which are slow to go through
        progress[state == REACTANT] = -np.inf
        progress[self.are_products(state)] = np.inf
        return progress

    def overlap_error(self) -> InputError:
        return InputError(
            f"a frame lies in two of the states {', '.join(self.states)} at once. Make them exclusive.", "states"
        )
