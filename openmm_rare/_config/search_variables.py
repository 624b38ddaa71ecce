"""Which variables the search for routes looks at."""

from collections.abc import Mapping, Sequence

import numpy as np

from openmm_rare._cv.torsions import rotatable_torsions
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError, error_key
from openmm_rare._sampling.search.variables import MOST_AXES, Candidate, Origin
from openmm_rare._systems.models import Model

_MOST_TORSIONS = 12


def find_candidates(
    variables: Variables, model: Model, states: Mapping[str, str], order: str | None, listed: Sequence[str] | None
) -> list[Candidate]:
    """Return the variables that `sampling.search` lists, or else those that the run file and the system suggest.

    One particle is described completely by its coordinates. For other systems they are the terms inside the states and
    the order parameter, then the user's other variables, then the solute's torsions.
    """
    if listed is not None:
        with error_key("sampling.search"):
            return _listed(variables, listed)
    if len(model.positions) == 1:
        return [Candidate(name, False, Origin.STATES) for name in "xyz"[: model.dimensions]]

    texts = [*([order] if order else []), *(side for text in states.values() for side in variables.sides_of(text))]
    values = [variables.number(text) for text in texts]
    basics = variables.named_basics(values)
    if 0 < len(basics) <= MOST_AXES:
        found = {one.name: Candidate(one.name, one.is_dihedral, Origin.STATES) for one in basics.values()}
    else:  # too many terms, so the expressions serve whole
        whole = dict(zip(reversed(values), reversed(texts), strict=True))
        kept = [text for text in dict.fromkeys(texts) if text in whole.values()]
        found = {text: _candidate(variables, text, Origin.STATES) for text in kept if _of_positions(variables, text)}
    for name, value in variables.named.items():
        own = variables.named_basics([value])
        if value not in values and not own.keys() <= basics.keys() and _of_positions(variables, name):
            term = next(iter(own.values())).name if len(own) == 1 else name
            found.setdefault(term, _candidate(variables, term, Origin.USER))
    candidates = list(found.values())
    return candidates + _torsions(variables, model, candidates)


def _listed(variables: Variables, texts: Sequence[str]) -> list[Candidate]:
    if len({variables.number(text) for text in texts}) < len(texts):
        raise InputError("list each variable once.")
    for text in texts:
        if not _of_positions(variables, text):
            raise InputError(f"'{text}' is a constant or holds ddt(). List functions of the positions.")
    return [_candidate(variables, text, Origin.STATES) for text in texts]


def _of_positions(variables: Variables, text: str) -> bool:
    """Return whether an expression depends on the positions, and on no velocity."""
    value = variables.number(text)
    return not (value.is_Number or variables.uses_velocities(value))


def _candidate(variables: Variables, text: str, origin: Origin) -> Candidate:
    basic = variables.basics_of([value := variables.number(text)]).get(value)
    return Candidate(text, basic is not None and basic.is_dihedral, origin)


def _torsions(variables: Variables, model: Model, known: list[Candidate]) -> list[Candidate]:
    """Return the torsions about bonds that no known dihedral turns.

    Of many, those nearest the known variables' atoms.
    """
    values = [variables.number(one.name) for one in known]
    taken = {basic.bond for value, basic in variables.basics_of(values).items() if value in values}
    torsions = [atoms for atoms in rotatable_torsions(model.topology) if frozenset(atoms[1:3]) not in taken]
    if len(torsions) > _MOST_TORSIONS:
        positions = model.positions[sorted({atom for atom, _ in variables.kernel(values).position_inputs})]
        if not len(positions):
            return []
        torsions.sort(key=lambda atoms: np.linalg.norm(positions - model.positions[atoms[1]], axis=1).min())
    return [Candidate(f"dihedral{atoms}", True, Origin.TORSION) for atoms in torsions[:_MOST_TORSIONS]]
