"""Time reversal: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 3.3."""

from openmm_rare._paths.ensemble import PathEnsemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial


def reverse(path: Path, ensemble: PathEnsemble) -> Trial:
    """Run the path backward. It costs no dynamics."""
    if not ensemble.starts_in(path.end):
        return Trial(Outcome.WRONG_START, 0)
    trial = path.reversed()
    if not ensemble.gauge.reversible:
        trial = trial.reread(ensemble.gauge)
        if trial.state().min() < 0 or not (ensemble.starts_in(trial.end) and ensemble.holds(trial)):
            return Trial(Outcome.NOT_IN_ENSEMBLE, 0)
    return Trial(Outcome.ACCEPTED, 0, trial)
