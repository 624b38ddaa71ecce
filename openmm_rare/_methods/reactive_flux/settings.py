"""The table [sampling.reactive-flux]."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._arrays import Array
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError, error_key
from openmm_rare._systems.physics import Physics

StartScheme = Literal["surface", "steady-state", "matched"]


class ReactiveFluxSettings(BaseModel):
    """The options of reactive flux."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    scheme: StartScheme = "surface"
    free_energy: Literal["umbrella", "mean-force"] = "umbrella"
    surface: float | None = None
    guess: str | None = None
    replicas: int | None = Field(None, ge=2, le=10_000)


def guessed_free_energy(text: str, order: Array) -> Array:
    """Evaluate the user's formula for the free energy, in kT, at values of the order parameter."""
    variables, points = Variables({"q": "x"}, 1, 1), order[:, None, None]
    return variables.kernel([variables.number(text)]).many(points, points)[0]


def check_flux(settings: ReactiveFluxSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    assert physics.coordinate is not None
    atoms = physics.coordinate.atoms
    if any(map(physics.system.isVirtualSite, atoms)) or not physics.masses[atoms].any():
        raise InputError("reactive flux needs its speed, so use atoms with mass and no virtual site.", "sampling.order")
    if settings.free_energy == "mean-force" and physics.constrained:
        message = 'the mean force would leave out the forces of the system\'s own constraints. Use "umbrella".'
        raise InputError(message, "free_energy")
    if settings.guess is not None:
        if settings.scheme == "surface":
            raise InputError('only the schemes "steady-state" and "matched" use it. Choose one, or remove it.', "guess")
        with error_key("guess"):
            guessed_free_energy(settings.guess, np.zeros(1))
