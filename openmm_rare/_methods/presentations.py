"""How each method's result is shown, by the method's name. It is apart from `registry`, which is slow to import."""

from openmm_rare._methods.committor.presentation import COMMITTOR_PRESENTATION
from openmm_rare._methods.ffs.presentation import FFS_PRESENTATION
from openmm_rare._methods.nested.presentation import NESTED_TPS_PRESENTATION
from openmm_rare._methods.pptis.presentation import PPTIS_PRESENTATION
from openmm_rare._methods.reactive_flux.presentation import REACTIVE_FLUX_PRESENTATION
from openmm_rare._methods.retis.presentation import RETIS_PRESENTATION
from openmm_rare._methods.time_tis.presentation import TIME_TIS_PRESENTATION
from openmm_rare._methods.tis.presentation import TIS_PRESENTATION
from openmm_rare._methods.tps.presentation import TPS_PRESENTATION
from openmm_rare._methods.tps_rate.presentation import TPS_RATE_PRESENTATION
from openmm_rare._presentation.base import Entries, Presentation

PRESENTATIONS = {
    "direct": Presentation(),
    "tis": TIS_PRESENTATION,
    "retis": RETIS_PRESENTATION,
    "pptis": PPTIS_PRESENTATION,
    "time-tis": TIME_TIS_PRESENTATION,
    "tps": TPS_PRESENTATION,
    "tps-rate": TPS_RATE_PRESENTATION,
    "nested-tps": NESTED_TPS_PRESENTATION,
    "committor": COMMITTOR_PRESENTATION,
    "reactive-flux": REACTIVE_FLUX_PRESENTATION,
    "ffs": FFS_PRESENTATION,
    "branched-growth": FFS_PRESENTATION,
    "rosenbluth": FFS_PRESENTATION,
}


def presentation_of(result: Entries) -> Presentation:
    """Return the presentation of a result's method. A run that has committed nothing names none."""
    return PRESENTATIONS.get(result.get("method", ""), Presentation())
