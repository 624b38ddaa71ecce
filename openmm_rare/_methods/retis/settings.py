"""The table [sampling.retis]."""

from typing import Literal

from pydantic import Field, InstanceOf

from openmm_rare._paths.moves.user import UserMove
from openmm_rare._sampling.interfaces.settings import BiasSettings
from openmm_rare._sampling.spec import check_move
from openmm_rare._systems.physics import Physics


class RetisSettings(BiasSettings):
    """The options of RETIS."""

    move: Literal["auto", "wire-fencing", "shoot", "one-way", "cbmc", "jets"] | InstanceOf[UserMove] = "auto"
    swapping: Literal["infinite", "neighbours", "none"] = "infinite"
    subpaths: int | None = Field(None, ge=1, le=1000)  # in a wire fencing move
    cap: float | None = None
    whole_paths: bool = False  # also for a large system
    burn_in: int = Field(24, ge=1, le=1_000_000)


def check_retis(settings: RetisSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)
