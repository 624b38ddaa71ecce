"""Time reversal: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 3.3."""

from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial


def reverse(path: Path, ensemble: Ensemble) -> Trial:
    """Run the path backward. It costs no dynamics."""
    if path.end != REACTANT:
        return Trial(Outcome.WRONG_START, 0)
    trial = path.reversed()
    if not ensemble.gauge.reversible:
        trial = trial.reread(ensemble.gauge)
        if trial.end != REACTANT or not ensemble.holds(trial):
            return Trial(Outcome.NOT_IN_ENSEMBLE, 0)
    return Trial(Outcome.ACCEPTED, 0, trial)
