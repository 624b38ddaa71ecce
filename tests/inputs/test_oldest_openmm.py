"""Input that a newer OpenMM reads must work on the oldest, or be refused by name. Stand-ins take the newer API away."""

import inspect

import formats
import openmm as mm
import pytest
from openmm import app

from openmm_rare import InputError, Study

TABLES = {
    "dynamics": {"kind": "nve", "timestep": "1 fs", "temperature": "300 K"},
    "states": {"A": "distance(0, 3) < 2", "B": "distance(0, 3) > 3"},
    "sampling": {"order": "distance(0, 3)"},
}


@pytest.mark.parametrize("correction", [True, False])
def test_gromacs_takes_a_dispersion_correction_where_openmms_reader_does_not(tmp_path, monkeypatch, correction):
    """GromacsTopFile has that argument from OpenMM 8.4."""
    create = app.GromacsTopFile.createSystem

    def older(top, *arguments, **options):
        older.__signature__.bind(top, *arguments, **options)
        return create(top, *arguments, **options)

    signature = inspect.signature(create)
    kept = [one for name, one in signature.parameters.items() if name != "useDispersionCorrection"]
    older.__signature__ = signature.replace(parameters=kept)
    monkeypatch.setattr(app.GromacsTopFile, "createSystem", older)
    formats.write_gromacs(tmp_path)
    monkeypatch.chdir(tmp_path)
    files = {"gromacs": "topol.top", "structure": "conf.gro", "includeDir": "shared"}
    options = {"nonbondedCutoff": "8 Å", "useDispersionCorrection": correction}
    system = Study.from_settings(system=files | options, **TABLES)._job.physics.system
    (force,) = [force for force in system.getForces() if isinstance(force, mm.NonbondedForce)]
    assert force.getUseDispersionCorrection() == correction


def test_lcpo_is_refused_where_openmm_has_none(monkeypatch):
    monkeypatch.delattr(mm, "LCPOForce", raising=False)
    files = {"amber": f"{formats.ALANINE}.prmtop", "structure": f"{formats.ALANINE}.crd"}
    with pytest.raises(InputError, match=r"system\.sasaMethod: OpenMM [\d.]+ has no LCPO"):
        Study.from_settings(system=files | {"implicitSolvent": "OBC2", "sasaMethod": "LCPO"}, **TABLES)
