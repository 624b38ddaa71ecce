"""The methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from openmm_rare._errors import InputError
from openmm_rare._methods.base import Method, Problem
from openmm_rare._methods.direct import Direct, DirectSettings
from openmm_rare._methods.tis.method import Tis
from openmm_rare._methods.tis.settings import TisSettings
from openmm_rare._model.dynamics import Dynamics


@dataclass(frozen=True)
class Entry:
    build: Callable[[Problem, Any], Method]
    settings: type[BaseModel]  # of its own table, [sampling.NAME]
    needs_order: bool
    needs_detailed_balance: bool = False

    def objection(self, dynamics: Dynamics) -> str | None:
        if self.needs_detailed_balance and dynamics.drift:
            return "integrates backward in time, which needs detailed balance, and a drift need not have it"
        return None


METHODS = {
    "direct": Entry(Direct, DirectSettings, needs_order=False),
    "tis": Entry(Tis, TisSettings, needs_order=True, needs_detailed_balance=True),
}


def refuse_unsuitable(method: str, dynamics: Dynamics) -> None:
    if objection := METHODS[method].objection(dynamics):
        suitable = ", ".join(name for name, entry in METHODS.items() if not entry.objection(dynamics))
        raise InputError(f"{method} {objection}. Use one of: {suitable}.", "sampling.method")
