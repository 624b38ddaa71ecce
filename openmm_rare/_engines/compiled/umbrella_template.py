"""The compiled loop of umbrella sampling. Its text joins the module of a system that has a coordinate."""

from typing import TYPE_CHECKING, Any

from openmm_rare._arrays import Array
from openmm_rare._engines.compiled import slots
from openmm_rare._engines.compiled.lanes import WIDTH, load, store
from openmm_rare._engines.compiled.noise import inlined, normals
from openmm_rare._systems.windows import CENTRE, FLOOR, STIFFNESS, draw_window

if TYPE_CHECKING:
    from openmm_rare._engines.compiled.template import FREEDOM, exported, forces

    def restrain(x: Array, f: Array, centre: Any, stiffness: Any, floor: Any) -> Any:
        """Add a window's force to `f`, and return the order parameter."""


_draw_window = inlined(draw_window)
_DEVIATE_ROW, _VALUE_ROW = 3, 4  # of the scratch array, after each lane's CENTRE, STIFFNESS and FLOOR


@exported
def expanded_ensemble(
    windows: Array,
    u_windows: Array,
    current: Array,
    orders: Array,
    visited: Array,
    positions: Array,
    streams: Array,
    work: Array,
    terms: Array,
    scales: Array,
    constants: Array,
    kT: float,
) -> None:
    """Run one hop by BAOAB for each row of `u_windows`, the uniform deviates that draw the next windows.

    `work` holds the lanes' positions and velocities, and `current` their windows, before and after. `orders`, `visited`
    and `positions` receive the trace.
    """
    x, v, f, scratch = work[0], work[1], work[2], work[3]
    dt = constants[slots.TIMESTEP]
    forces(x, f, terms)
    for hop in range(len(u_windows)):
        for lane in range(WIDTH):
            window = visited[hop, lane] = current[lane]
            scratch[CENTRE, lane], scratch[FLOOR, lane] = windows[window, CENTRE], windows[window, FLOOR]
            scratch[STIFFNESS, lane] = kT * windows[window, STIFFNESS]
        centre, stiffness, floor = load(scratch, CENTRE), load(scratch, STIFFNESS), load(scratch, FLOOR)
        restrain(x, f, centre, stiffness, floor)
        for _ in range(int(constants[slots.STEPS_PER_FRAME])):
            for k in range(FREEDOM):
                normals(streams, scratch, _DEVIATE_ROW)
                early = load(v, k) + scales[slots.FORCE_SCALE, k] * load(f, k)
                late = constants[slots.DAMPING] * early + scales[slots.NOISE_SCALE, k] * load(scratch, _DEVIATE_ROW)
                store(x, k, load(x, k) + 0.5 * dt * (early + late))
                store(v, k, late)
            forces(x, f, terms)
            restrain(x, f, centre, stiffness, floor)
            for k in range(FREEDOM):
                store(v, k, load(v, k) + scales[slots.FORCE_SCALE, k] * load(f, k))
        store(scratch, _VALUE_ROW, restrain(x, f, centre, -stiffness, floor))  # which takes the bias off again
        for lane in range(WIDTH):
            orders[hop, lane] = scratch[_VALUE_ROW, lane]
            current[lane] = _draw_window(windows, orders[hop, lane], u_windows[hop, lane])
            for k in range(FREEDOM):
                positions[hop, lane, k] = x[k, lane]
