"""The methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from openmm_rare._methods.base import Method, Problem
from openmm_rare._methods.direct import Direct, DirectSettings
from openmm_rare._methods.tis.method import Tis
from openmm_rare._methods.tis.settings import TisSettings


@dataclass(frozen=True)
class Entry:
    build: Callable[[Problem, Any], Method]
    settings: type[BaseModel]  # of its own table, [sampling.NAME]
    needs_order: bool


METHODS = {
    "direct": Entry(Direct, DirectSettings, needs_order=False),
    "tis": Entry(Tis, TisSettings, needs_order=True),
}
