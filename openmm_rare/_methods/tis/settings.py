"""The table [sampling.tis], and the keys that the other methods of its family share."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._errors import InputError
from openmm_rare._model.physics import Physics


class ReplicaSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    replicas: int | None = Field(None, ge=2, le=100_000)
    burn_in: int = Field(12, ge=1, le=1_000_000)  # cycles


class BiasSettings(ReplicaSettings):
    """For the moves "cbmc" and "jets"."""

    cbmc_trials: int = Field(4, ge=2, le=1000)
    cbmc_frames: int | None = Field(None, ge=1, le=10**9)
    cbmc_bias: float | None = None


class TisSettings(BiasSettings):
    move: Literal["shoot", "one-way", "cbmc", "jets"] = "shoot"
    flux: Literal["counted", "improved"] = "counted"
    path_end: Literal["state", "interface"] = "state"
    exchange: bool = True  # swaps between ensembles, and hops in the lowest


def check_move(move: str, physics: Physics) -> None:
    if move in ("one-way", "jets") and physics.dynamics.kind == "nve":
        message = 'without noise this only repeats the old path. Use "shoot" or "cbmc", or a weak kind = "andersen".'
        raise InputError(message, "move")


def surface_objection(physics: Physics) -> str | None:
    """Why the flux cannot be had from the velocities at the reactant's boundary."""
    if not physics.dynamics.inertial:
        return "Brownian motion has no velocities"
    if physics.dynamics.own:
        return "it is worked out for OpenMM's built-in integrators only"
    if physics.dynamics.steps_per_frame > 1:
        return "it counts the crossings in continuous time, which needs steps_per_frame = 1"
    return "the states or the order parameter depend on velocities" if physics.gauge.uses_velocities else None


def check_tis(settings: TisSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)
    if settings.flux == "improved" and (objection := surface_objection(physics)):
        raise InputError(f'the improved flux does not apply: {objection}. Use "counted".', "flux")
    if settings.flux == "improved" and physics.dynamics.kind == "andersen" and physics.dynamics.collision_chance > 0.05:
        raise InputError('the improved flux does not apply with so many collisions. Use "counted".', "flux")
