"""What the NONBONDED lines of CHARMM's parameter files ask for: cutoffs, switching and the dielectric."""

from collections.abc import Sequence
from typing import Any

from openmm import app, unit

from openmm_rare._systems.formats.building import Options, nanometres
from openmm_rare._systems.formats.charmm.parameters import Header
from openmm_rare._systems.remarks import Remarks

_ENDINGS = ("VFSWITCH", "VSWITCH", "VSHIFT")


def setting(headers: Sequence[Header], key: str, default: float, remarks: Remarks) -> float:
    """Return a number of the NONBONDED lines. As in CHARMM the last one holds, with a warning if they disagree."""
    given = [(header.file, value) for header in headers if (value := header.number(key)) is not None]
    if not given:
        return default
    file, value = given[-1]
    if others := [(name, other) for name, other in given if abs(other - value) > 1e-5]:
        remarks.warn(
            f"{others[0][0]} has {key} {others[0][1]:g} and {file} has {value:g}. The last one holds for all atoms, "
            "as in CHARMM. If that is not meant, make the NONBONDED lines agree."
        )
    return value


def check_electrostatics(headers: Sequence[Header], options: Options, remarks: Remarks) -> None:
    """Refuse a dielectric other than that of the vacuum unless it is dropped, and state how a cutoff differs."""
    kinds = [header for header in headers if header.has("RDIE") or header.has("CDIE")]
    if kinds and kinds[-1].has("RDIE"):
        why = f"{kinds[-1].file} asks for a dielectric that grows with distance (RDIE), and OpenMM's is constant."
        remarks.drop("dielectric", f"the RDIE of {kinds[-1].file}", why)
    if (constant := setting(headers, "EPS", 1.0, remarks)) != 1:
        why = f"the parameters ask for a dielectric constant of {constant:g} (EPS), and OpenMM's is 1."
        remarks.drop("dielectric", f"the dielectric constant of {constant:g}", why)
    cut = options["nonbondedMethod"] in (app.CutoffPeriodic, app.CutoffNonPeriodic)
    if cut and options.get("implicitSolvent") is None:
        remarks.warn(
            "With this nonbondedMethod OpenMM ends the electrostatics with a reaction field, and not with CHARMM's "
            'shift or switch. For the energies that CHARMM has, use "PME" in a box, or "NoCutoff".'
        )


def with_cutoffs(headers: Sequence[Header], options: Options, remarks: Remarks) -> dict[str, Any]:
    """Return the options with the cutoff and the switch of the parameter files, where the user has given none."""
    result = dict(options)
    if not (headers := [header for header in headers if header.number("CTOFNB")]):
        return result
    # CHARMM36 is meant for a force switch, though some of its stream files still have an older line.
    header = next((one for one in reversed(headers) if one.has("VFSWITCH")), headers[-1])
    ending, off, on = _scheme(header)
    asked = f"{header.file} has {_described(header)}"
    if options["nonbondedMethod"] is app.NoCutoff:
        remarks.note(f"there is no cutoff, though {asked}")
        return result
    if other := next((one for one in headers if _scheme(one) != _scheme(header)), None):
        remarks.note(f"{other.file} has {_described(other)}, but that of {header.file} is used")
    cutoff = nanometres(options, "nonbondedCutoff", off)
    result["nonbondedCutoff"] = cutoff * unit.nanometer
    if options["nonbondedMethod"] is app.LJPME:
        remarks.note(f"LJPME sums the attraction beyond the cutoff of {cutoff:g} nm, though {asked}")
        return result
    if ending == "VSHIFT" and "vdwSwitching" not in options:
        remarks.warn(
            f"OpenMM cannot shift the Lennard-Jones potential, though {asked}. "
            "To end it smoothly, set system.vdwSwitching and system.switchDistance."
        )
        return result
    start = nanometres(options, "switchDistance", 0.0 if on >= off else on if on < cutoff else cutoff - (off - on))
    kind = "force" if ending == "VFSWITCH" else "potential"
    if start > 0:
        result = {"vdwSwitching": kind, **result, "switchDistance": start * unit.nanometer}
    used = f"a {result['vdwSwitching']} switch from {start:g} nm" if start > 0 else "no switch"
    if cutoff == off and (start <= 0 if on >= off else start == on and result["vdwSwitching"] == kind):
        remarks.note(f"took a cutoff of {cutoff:g} nm and {used} from {header.file}")
    else:
        remarks.note(f"there is a cutoff of {cutoff:g} nm and {used}, though {asked}")
    if result.get("vdwSwitching") == "potential":
        remarks.note("the potential switch is OpenMM's polynomial in r, close to CHARMM's in r^2 but not the same")
    return result


def _scheme(header: Header) -> tuple[str, float, float]:
    """Return how the Lennard-Jones terms end, where they do, and where that begins, in nm."""
    off = header.number("CTOFNB") or 0.0
    on = header.number("CTONNB") or off
    return next(filter(header.has, _ENDINGS), "VSWITCH"), round(off / 10, 12), round(on / 10, 12)


def _described(header: Header) -> str:
    ending, off, on = _scheme(header)
    return f"{ending} from {on:g} to {off:g} nm"
