"""The stages of a run: the search for routes, the pilot if the run chooses its method, and then the method."""

import math
from dataclasses import replace
from typing import Any

from openmm_rare._config.job import Job
from openmm_rare._engines.choice import Setup
from openmm_rare._methods.registry import BRUTE_FORCE
from openmm_rare._runner.loop import Clock, Loop
from openmm_rare._runner.run_state import RunState
from openmm_rare._sampling.checked import CheckedMethod
from openmm_rare._sampling.contract import Method
from openmm_rare._sampling.pilot import Pilot, PilotState
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.method import RouteSearch, SearchState
from openmm_rare._storage.manifest import read_result
from openmm_rare._storage.store import Store

_SHARE = 0.5  # of the steps and the time that are left, which a search may take if the method does not wait for it
_FEWEST_STEPS = 20_000  # for which it is worth starting such a search


def run_stages(job: Job, store: Store, setup: Setup, loop: Loop, clock: Clock) -> str | None:
    """Run what is left of the search for routes and the pilot, and then the method. If it has stalled, return why."""
    store.manifest.uneven |= setup.asynchronous
    job, search = job.chosen(store.manifest.choice), None
    if job.searches:
        # A method that has begun keeps its order parameter. One that needs nothing of the search does not wait for it.
        waits = job.sampling.may_build_order and store.manifest.checkpoint is None
        search = store.state(SearchState, of_search=True)
        if search is None or search.landscape is None:
            search = _search(job, store, setup, loop, clock, search, waits)
            search = search if search is not None and search.landscape is not None else None
            if clock.caught or (waits and search is None):
                return None

    pilot = None
    if job.sampling.automatic and store.manifest.choice is None:
        pilot = _choose(job, store, setup, loop, search)
        if store.manifest.choice is None:
            return None
        job = job.chosen(store.manifest.choice)

    problem = job.problem(store.manifest.seed)
    if search is not None:
        problem = after_search(job, problem, search)
        if problem.physics is not job.physics:
            setup = setup.adapted(problem.physics, problem.positions)
        elif job.sampling.may_build_order and not problem.has_order:
            return loop.give_up(_no_order(search), setup)
    method = _method(job, problem)
    first_state = pilot and method.begin_after(pilot, setup.capacity)
    return loop.run_method(RunState(job, store, setup.capacity, problem, method, first_state=first_state), setup)


def after_search(job: Job, problem: Problem, search: SearchState) -> Problem:
    """Return the problem with what a finished search has found, and with the order parameter if it has built one."""
    assert search.landscape is not None
    variables = job.search_variables(search.candidates, search.landscape.needed_variables)
    problem = replace(problem, variables=variables, landscape=search.landscape)
    if not (search.builds_order and job.sampling.spec.builds_order):
        return problem
    return replace(problem, physics=job.physics_with(search.landscape.committor), has_order=True)


def _search(
    job: Job, store: Store, setup: Setup, loop: Loop, clock: Clock, state: SearchState | None, waits: bool
) -> SearchState | None:
    """Advance the search for routes, and return its state. Unless the method `waits`, it gets a share of the budget."""
    spent = store.manifest.md_steps
    steps, seconds = (math.inf, math.inf) if waits else (_SHARE * (job.stop.md_steps - spent), _SHARE * clock.left())
    if steps < _FEWEST_STEPS:
        return state
    problem = job.search_problem(store.manifest.seed, state.candidates if state else None)
    if problem.physics is not job.physics:
        setup = setup.adapted(problem.physics, problem.positions)
    method = RouteSearch(problem, job.sampling.judges_order, may_build_order=waits)
    run_state = RunState(job, store, setup.capacity, problem, method, of_search=True, step_limit=spent + steps)
    entries = read_result(store.directory) if store.manifest.checkpoint else _first_entries(job, store, setup)
    loop.run_preparation(run_state, setup, clock.wall() + seconds, entries)
    assert isinstance(run_state.state, SearchState)
    return run_state.state


def _choose(job: Job, store: Store, setup: Setup, loop: Loop, search: SearchState | None) -> PilotState:
    """Advance the pilot, and return its state. If it chooses a method, the manifest has that from the next commit."""
    problem = job.problem(store.manifest.seed)
    if search is not None:  # the pilot is brute force, and has no use for a built order parameter
        problem = after_search(job.chosen({"method": BRUTE_FORCE}), problem, search)
    pilot = Pilot(problem, job.stop.relative_error, BRUTE_FORCE, job.sampling.method)
    run_state = RunState(job, store, setup.capacity, problem, pilot)
    loop.run_preparation(run_state, setup, math.inf, _first_entries(job, store, setup))
    assert isinstance(run_state.state, PilotState)
    store.manifest.choice = pilot.choice(run_state.state)
    return run_state.state


def _method(job: Job, problem: Problem) -> Method[Any, Any]:
    """Return the job's method, with the checks against the search if the run has one."""
    method = job.method(problem)
    return CheckedMethod(method, problem, job.abilities(problem)) if job.searches else method


def _first_entries(job: Job, store: Store, setup: Setup) -> dict[str, Any]:
    """Return the entries of result.json before the method's first step, so that earlier results have its keys."""
    problem = replace(job.problem(store.manifest.seed), has_order=True)
    method = _method(job, problem)
    return {"rate": None} | method.assess(method.begin(setup.capacity), method.accumulator()).entries


def _no_order(search: SearchState) -> str:
    assert search.landscape is not None
    names = ", ".join(axis.name for axis in search.landscape.axes) or "the variables"
    return (
        f"The search over {names} reached no product, so it cannot build an order parameter. Check that the product "
        "can be reached at this energy or temperature. Then give sampling.order or sampling.search, in a new run."
    )
