"""The methods by name."""

from pydantic import BaseModel

from openmm_rare._errors import InputError
from openmm_rare._methods.committor.method import COMMITTOR
from openmm_rare._methods.direct.method import DIRECT
from openmm_rare._methods.ffs.method import BRANCHED_GROWTH, FFS, ROSENBLUTH
from openmm_rare._methods.nested.method import NESTED_TPS
from openmm_rare._methods.pptis.method import PPTIS
from openmm_rare._methods.reactive_flux.method import REACTIVE_FLUX
from openmm_rare._methods.retis.method import RETIS
from openmm_rare._methods.time_tis.method import TIME_TIS
from openmm_rare._methods.tis.method import TIS
from openmm_rare._methods.tps.method import TPS
from openmm_rare._methods.tps_rate.method import TPS_RATE
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._systems.dynamics import Dynamics
from openmm_rare._systems.physics import Physics

METHODS: dict[str, MethodSpec] = {
    "direct": DIRECT,
    "tis": TIS,
    "retis": RETIS,
    "pptis": PPTIS,
    "time-tis": TIME_TIS,
    "tps": TPS,
    "tps-rate": TPS_RATE,
    "nested-tps": NESTED_TPS,
    "committor": COMMITTOR,
    "reactive-flux": REACTIVE_FLUX,
    "ffs": FFS,
    "branched-growth": BRANCHED_GROWTH,
    "rosenbluth": ROSENBLUTH,
}
PILOT_METHOD = "ffs"  # from whose result `openmm-rare plan` makes its forecast
AUTO = "auto"  # in place of a method's name: a pilot chooses between `BRUTE_FORCE` and `rare_event_method`
BRUTE_FORCE = "direct"


def rare_event_method(dynamics: Dynamics) -> str:
    """Return the method that "auto" takes unless transitions are frequent."""
    return "ffs" if dynamics.drift else "retis"


def refuse_unsuitable(method: str, settings: BaseModel, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    """Raise InputError if the method does not suit the system and its dynamics, or if its settings are invalid."""
    if objection := METHODS[method].objection(physics):
        suitable = ", ".join(name for name, entry in METHODS.items() if not entry.objection(physics))
        raise InputError(f"{method} {objection}. Use one of: {suitable}.", "sampling.method")
    try:
        METHODS[method].check(settings, interfaces, physics)
    except InputError as error:
        if not str(error.key).startswith("sampling."):
            error.key = f"sampling.{method}.{error.key}"
        raise
