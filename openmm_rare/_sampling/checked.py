"""A wrapper that checks a method's results against what the search for routes has found."""

from collections.abc import Mapping
from dataclasses import dataclass

from openmm_rare._arrays import Array
from openmm_rare._engines.choice import Capacity
from openmm_rare._sampling.contract import Accumulator, Goal, Method, MethodResult, MethodState, Plan, Reader
from openmm_rare._sampling.evidence import Evidence, evidence_tables
from openmm_rare._sampling.mechanism import mechanism_entries
from openmm_rare._sampling.objections import Abilities, lasting_objections, passing_objections, trap_warnings
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Table

_LAST_ERROR = 0.04  # relative, beyond which a passing objection no longer keeps a run going


class CheckedAccumulator(Accumulator):
    """A method's own accumulator, and the evidence that is set against the search."""

    def __init__(self, own: Accumulator, evidence: Evidence) -> None:
        super().__init__()
        self.own, self.evidence = own, evidence

    def add(self, plan: Plan, table: str, records: Array) -> None:
        if table in ("transfers", "routes"):
            self.evidence.add(table, records)
        else:
            self.own.add(plan, table, records)


@dataclass(frozen=True)
class CheckedMethod(Method[MethodState, CheckedAccumulator]):
    """Runs `method` as it is, and adds the routes and the objections to its assessments."""

    method: Method[MethodState, Accumulator]
    problem: Problem
    abilities: Abilities

    @property
    def tables(self) -> Mapping[str, Table]:
        return {**self.method.tables, **evidence_tables(self.problem)}

    def begin(self, capacity: Capacity) -> MethodState:
        return self.method.begin(capacity)

    def begin_after(self, pilot: MethodState, capacity: Capacity) -> MethodState:
        return self.method.begin_after(pilot, capacity)

    def fitted(self, state: MethodState, capacity: Capacity) -> MethodState:
        return self.method.fitted(state, capacity)

    def accumulator(self) -> CheckedAccumulator:
        return CheckedAccumulator(self.method.accumulator(), Evidence(self.problem))

    def next_epoch(self, state: MethodState, accumulator: CheckedAccumulator, goal: Goal) -> MethodState:
        return self.method.next_epoch(state, accumulator.own, goal)

    def assess(self, state: MethodState, accumulator: CheckedAccumulator, read: Reader | None = None) -> MethodResult:
        found = self.method.assess(state, accumulator.own, read)
        found.entries |= mechanism_entries(self.problem, accumulator.evidence)
        lasting = list(lasting_objections(self.problem, self.abilities))
        traps = [] if self.abilities.unguided else trap_warnings(self.problem)
        if found.entries.get("capped_trials") or not found.reliable:  # otherwise the traps have only cost time
            lasting, traps = lasting + traps, []
        passing: list[str] = []
        if found.error is not None:
            passing = list(passing_objections(self.problem, self.abilities, accumulator.evidence))
        if lasting and found.entries.pop("rate_upper_bound", None) is not None:
            no_bound = f"No rate yet ({found.stage}), and no upper bound that could be trusted."
            first, _, remedy = found.warnings[0].partition(". ")
            found.warnings[0] = f"{no_bound} {remedy if 'bound' in first else found.warnings[0]}"
        waits = bool(passing) and found.error is not None and found.error > _LAST_ERROR
        found.objections += lasting + passing
        found.reliable = found.reliable and not waits
        found.warnings += traps
        return found
