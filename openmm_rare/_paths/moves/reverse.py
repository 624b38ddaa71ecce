"""Time reversal: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 3.3."""

from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.ensembles.base import FlexibleEnsemble
from openmm_rare._paths.path import Path


def reverse(path: Path, ensemble: FlexibleEnsemble) -> Trial:
    """Reverse the path in time, and accept it if it still belongs. It costs no dynamics."""
    if not ensemble.starts_in(path.end):
        return Trial(Outcome.WRONG_START)
    trial = path.reversed()
    if not ensemble.classifier.reversible:
        trial = trial.reread(ensemble.classifier)
        if trial.state().min() < 0 or not (ensemble.starts_in(trial.end) and ensemble.holds(trial)):
            return Trial(Outcome.NOT_IN_ENSEMBLE)
    return Trial(Outcome.ACCEPTED, 0, trial)
