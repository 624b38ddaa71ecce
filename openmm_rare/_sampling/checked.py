"""A method, with its results held against the search for routes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from openmm_rare._engines.choice import Capacity
from openmm_rare._model.arrays import Array
from openmm_rare._sampling.contract import Assessment, Goal, Method, Problem, Reader, Table, Tally
from openmm_rare._sampling.evidence import Evidence, evidence_tables
from openmm_rare._sampling.mechanism import mechanism_entries
from openmm_rare._sampling.objections import Abilities, lasting_objections, passing_objections, trap_warnings

_LAST_ERROR = 0.04  # relative, beyond which a passing objection no longer keeps a run going


@dataclass
class CheckedTally:
    own: Tally
    evidence: Evidence

    def add(self, plan: Any, table: str, records: Array) -> None:
        if table in ("transfers", "routes"):
            self.evidence.add(table, records)
        else:
            self.own.add(plan, table, records)


@dataclass(frozen=True)
class Checked:
    """Runs `method` as it is, and adds the routes and the objections to its assessments."""

    method: Method
    problem: Problem
    abilities: Abilities

    @property
    def state_type(self) -> type:
        return self.method.state_type

    @property
    def tables(self) -> Mapping[str, Table]:
        return {**self.method.tables, **evidence_tables(self.problem)}

    def begin(self, capacity: Capacity) -> Any:
        return self.method.begin(capacity)

    def tally(self) -> CheckedTally:
        return CheckedTally(self.method.tally(), Evidence(self.problem))

    def next_epoch(self, state: Any, tally: CheckedTally, goal: Goal) -> Any:
        return self.method.next_epoch(state, tally.own, goal)

    def assess(self, state: Any, tally: CheckedTally, read: Reader | None = None) -> Assessment:
        found = self.method.assess(state, tally.own, read)
        found.entries |= mechanism_entries(self.problem, tally.evidence)
        lasting, traps = list(lasting_objections(self.problem, self.abilities)), trap_warnings(self.problem)
        traps = [] if self.abilities.unguided else traps
        if found.entries.get("capped_trials") or not found.reliable:  # otherwise the traps have only cost time
            lasting, traps = lasting + traps, []
        passing = [] if found.error is None else list(passing_objections(self.problem, self.abilities, tally.evidence))
        if lasting and found.entries.pop("rate_upper_bound", None) is not None:
            found.warnings[0] = f"No rate yet ({found.stage}), and no upper bound that could be trusted."
        waits = bool(passing) and found.error is not None and found.error > _LAST_ERROR
        found.objections, found.reliable = lasting + passing, found.reliable and not waits
        found.warnings += traps
        return found
