"""The table [sampling.tis]."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class TisSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    path_end: Literal["state", "interface"] = "state"
    exchange: bool = True  # swaps between ensembles, and hops in the lowest
    replicas: int | None = Field(None, ge=2, le=100_000)
    burn_in: int = Field(12, ge=1, le=1_000_000)  # cycles
