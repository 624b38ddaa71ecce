"""What a run's samples depend on, by key of the run file, and the refusal of a change in any of it."""

import json
import re
from collections.abc import Mapping
from typing import Any

import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._config.code_digest import digest
from openmm_rare._config.runfile import RunFile, flatten
from openmm_rare._config.sampling import Sampling
from openmm_rare._config.schema import TopLevel
from openmm_rare._config.system import KEY_OF_FIELD, Source
from openmm_rare._config.variables import CompiledVariables
from openmm_rare._errors import InputError
from openmm_rare._methods.registry import BRUTE_FORCE
from openmm_rare._storage.manifest import Manifest
from openmm_rare._systems.dynamics import Dynamics

CONTENTS, OWN_INTEGRATOR = "system.contents", "dynamics.own"  # the keys of the digests of the user's own objects
_EXPRESSIONS = ("variables.", "states.", "channels.", "sampling.order", "sampling.interfaces", "sampling.search")
_NOT_STORED = ("cluster", "input_rules", "resume_system")  # [cluster] may hold secrets
_UNITS = {"dynamics.timestep": "{} ps", "dynamics.temperature": "kT = {} kJ/mol", "dynamics.friction": "{}/ps"}
_MAY_CHANGE = "Only [stop], [output] and [cluster] may change."
# An identity leaves out defaults, so that of an older run lacks these even if its file gave them.
_FORMER_DEFAULTS = {"sampling.tis.move": "shoot", "sampling.retis.subpaths": 4}
_LONGEST = 200  # characters of a value in a message


def identity_of(
    top: TopLevel,
    source: Source,
    dynamics: Dynamics,
    compiled: CompiledVariables,
    sampling: Sampling,
    method_settings: Mapping[str, Any],
    studied_start: Array | None,
) -> dict[str, Any]:
    """Return the identity, with dotted keys. `studied_start` is the starting structure, if the method studies it."""
    section, classifier = sampling.section, sampling.classifier
    studied = {} if studied_start is None else {"start": digest((studied_start.round(6) + 0.0).tobytes())}
    identity = {
        "system": source.identity | studied,
        "dynamics": {KEY_OF_FIELD.get(name, name): value for name, value in vars(dynamics).items() if name != "drift"}
        | {"own": dynamics.own and digest(dynamics.own.program.encode())},
        "variables": compiled.identity,
        "states": top.states,
        "channels": top.channels if sampling.spec.sorts_channels else {},
        "sampling": section.model_dump(exclude_defaults=True, exclude={"reactant", "products", "initial_path"})
        | {"reactant": section.reactant, "products": list(classifier.states[1 : 1 + classifier.products])}
        | ({BRUTE_FORCE: other.model_dump(exclude_defaults=True)} if (other := sampling.brute_force_settings) else {})
        | {sampling.method: method_settings},
    }
    return {key: _plain(value) for key, value in flatten(identity).items()}


def stored_settings(file: RunFile) -> dict[str, Any]:
    """Return the run file's tables, as a run directory keeps them."""
    return _as_stored({name: table for name, table in file.tables.items() if name not in _NOT_STORED})


def refuse_changes(
    identity: Mapping[str, Any], settings: Mapping[str, Any], manifest: Manifest, directory: str, prefix: str = ""
) -> None:
    """Raise InputError if a key that begins with `prefix` differs from the stored run's.

    Adding or removing a variable is allowed, since a key that uses one has to change as well. So is adding or
    removing the digest of a starting structure that the method studies.
    """
    before, now = flatten(manifest.settings), flatten(settings)
    for key in (key for key in [*identity, *manifest.identity] if key.startswith(prefix)):
        old, new = manifest.identity.get(key), identity.get(key)
        if old == new and key.startswith(_EXPRESSIONS) and key in before and key in now:
            old, new = _quoted_words(before[key]), _quoted_words(now[key])
        if old is None and new == _FORMER_DEFAULTS.get(key):
            continue
        if old != new and not (key.startswith(("variables.", "system.start")) and None in (old, new)):
            if before.get(key) != now.get(key):
                change = f"it was {_written(before.get(key))}, and is now {_written(now.get(key))}"
            else:
                change = _unwritten_change(key, old, new)
            raise changed("system" if key in (CONTENTS, OWN_INTEGRATOR) else key, directory, change)


def changed(key: str, directory: str, change: str, advice: str = "") -> InputError:
    """Return the refusal of a key that has changed. `change` says how, and `advice` offers another way out."""
    what = "this, or the code that it names," if key.endswith(".move") else "this"
    if key.startswith(("sampling.", "states.")):
        advice = advice or f"{_MAY_CHANGE} A new run can start from this one, with sampling.initial_path."
    return InputError(
        f"{what} differs from the run in {directory}, whose samples would no longer apply: {change}. "
        f"Restore it, or give another --out. {advice or _MAY_CHANGE}",
        key,
    )


def _written(value: Any) -> str:
    if value is None:
        return "not set"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."


def _unwritten_change(key: str, old: Any, new: Any) -> str:
    """Return how a value has changed that comes from a Simulation, a file or code, and not from the run file."""
    if key == OWN_INTEGRATOR:
        return "the integrator has other steps"
    if any(isinstance(value, str) and re.fullmatch(r".*[0-9a-f]{16}\)?", value) for value in (old, new)):
        return f"the digest of its contents was {_written(old)}, and is now {_written(new)}"
    before, now = (
        _written(value) if value is None else _UNITS.get(key, "{}").format(_written(value)) for value in (old, new)
    )
    return f"it was {before}, and is now {now}"


def _as_stored(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with a note in place of each function or Force."""
    stored = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            value = _as_stored(value)
        elif callable(value) or isinstance(value, mm.Force):
            value = {"object": type(value).__name__}
        stored[key] = value
    return stored


def _plain(value: Any) -> Any:
    """Return a value without differences of spelling: blanks in expressions, and rounding from converting units."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}")
    return re.sub(r"\s+", "", value) if isinstance(value, str) else value


def _quoted_words(value: Any) -> list[str]:
    """Return the words within quotes. An identity drops all blanks, but 'resid 1 2' is not 'resid 12'."""
    if isinstance(value, list):
        return [word for item in value for word in _quoted_words(item)]
    quotes = re.finditer(r"(['\"]).*?\1", value, re.DOTALL) if isinstance(value, str) else ()
    return [word for quote in quotes for word in re.findall(r"\w+", quote[0])]
