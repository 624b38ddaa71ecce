"""The keys that TIS and RETIS share."""

from pydantic import Field

from openmm_rare._sampling.spec import ReplicaSettings


class BiasSettings(ReplicaSettings):
    """The keys of configurational bias, for the moves "cbmc" and "jets"."""

    cbmc_trials: int = Field(4, ge=2, le=1000)
    cbmc_frames: int | None = Field(None, ge=1, le=10**9)
    cbmc_bias: float | None = None
