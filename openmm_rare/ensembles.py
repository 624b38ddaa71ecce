"""The path ensembles. Each takes the states and the order parameter from `MoveRunner.classifier`."""

from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.ensembles.fixed_length import FixedLengthEnsemble
from openmm_rare._paths.ensembles.pptis import PptisEnsemble
from openmm_rare._paths.ensembles.tis import LAMBDA_A, MinusEnsemble, TisEnsemble

__all__ = ["LAMBDA_A", "FixedLengthEnsemble", "MinusEnsemble", "PathEnsemble", "PptisEnsemble", "TisEnsemble"]
