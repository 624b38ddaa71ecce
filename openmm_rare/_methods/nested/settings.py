"""The table [sampling.nested-tps]."""

from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._errors import InputError, error_key
from openmm_rare._systems import units
from openmm_rare._systems.physics import Physics


class NestedSettings(BaseModel):
    """The options of nested TPS."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    initial_path: str | None = None
    live_paths: int = Field(200, ge=8, le=1_000_000)
    replicas: int = Field(8, ge=2, le=1000)
    replaced: int | None = Field(None, ge=1)
    shots: int = Field(40, ge=1, le=1_000_000)
    lowest_temperature: float | str | None = None
    reference_temperature: float | str | None = None
    reference_rate: float | str | None = None

    def quantity(self, key: str, physics: Physics) -> float | None:
        """Return a temperature as kT, or the rate, in internal units. Return None if the key is not given."""
        if (written := getattr(self, key)) is None:
            return None
        with error_key(key):
            value = units.quantity(written, "rate" if key.endswith("rate") else "temperature", reduced=physics.reduced)
            if value <= 0:
                raise InputError("this must be above zero.")
        return value


def check_nested(settings: NestedSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    lowest, reference, rate = (
        settings.quantity(key, physics) for key in ("lowest_temperature", "reference_temperature", "reference_rate")
    )
    if rate is not None and reference is None:
        raise InputError("reference_rate needs the temperature at which it holds. Add it.", "reference_temperature")
    if lowest is not None and reference is not None and reference < lowest:
        raise InputError("this is below lowest_temperature, where nothing is known. Raise it.", "reference_temperature")
    if (size := settings.live_paths // settings.replicas) < 4:
        raise InputError(f"each of the {settings.replicas} replicas needs at least 4. Raise it.", "live_paths")
    if settings.replaced is not None and settings.replaced > size // 2:
        raise InputError(f"at most half of a replica's {size} paths can go at once. Lower it.", "replaced")
