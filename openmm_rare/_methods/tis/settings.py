"""The table [sampling.tis]."""

from typing import Literal

from pydantic import InstanceOf

from openmm_rare._errors import InputError
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._sampling.interfaces.settings import BiasSettings
from openmm_rare._sampling.spec import check_move
from openmm_rare._systems.physics import Physics


class TisSettings(BiasSettings):
    """The options of TIS."""

    move: Literal["auto", "shoot", "one-way", "cbmc", "jets"] | InstanceOf[UserMove] = "auto"
    flux: Literal["counted", "improved"] = "counted"
    path_end: Literal["state", "interface"] = "state"
    exchange: bool = True  # swaps between ensembles, and hops in the lowest


def surface_objection(physics: Physics) -> str | None:
    """Return why the flux cannot be found from the velocities at the reactant's boundary, or None if it can."""
    if not physics.dynamics.inertial:
        return "Brownian motion has no velocities"
    if physics.dynamics.own:
        return "it is worked out for OpenMM's built-in integrators only"
    if physics.dynamics.steps_per_frame > 1:
        return "it counts the crossings in continuous time, which needs steps_per_frame = 1"
    return "the states or the order parameter depend on velocities" if physics.classifier.uses_velocities else None


def check_tis(settings: TisSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)
    if settings.flux == "improved" and (objection := surface_objection(physics)):
        raise InputError(f'the improved flux does not apply: {objection}. Use "counted".', "flux")
    if settings.flux == "improved" and physics.dynamics.kind == "andersen" and physics.dynamics.collision_chance > 0.05:
        raise InputError('the improved flux does not apply with so many collisions. Use "counted".', "flux")
