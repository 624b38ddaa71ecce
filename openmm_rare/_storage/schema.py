"""Upgrade the JSON tree of a checkpoint from any released format to the present tags and fields.

A class may be renamed or moved freely, as long as it keeps its tag. Other changes need:

- a new field: a default;
- a renamed or removed field: a line in `RENAMED_FIELDS`;
- a renamed tag, or a class merged into another: a line in `RENAMED_TAGS`;
- anything else, such as a field with a new meaning: a new `FORMAT_VERSION`, and a step in `upgrade`.
"""

from typing import Any

TAG = "@tag"  # the key of an object's tag, which no field can have as its name

# Former tag -> present tag. A former tag is never used again.
RENAMED_TAGS: dict[str, str] = {
    "direct.state": "method.state",
    "ffs.initial_md_round": "bootstrap.initial_md_round",
    **dict.fromkeys(
        ("committor.state", "ffs.state", "pptis.state", "retis.state", "time_tis.state", "tis.state", "tps.state"),
        "method.bootstrapped_state",
    ),
}

# Former field -> present field, in every class. No field may have one of these former names.
RETIRED_FIELDS = {
    "ascent": "bootstrap",
    "ascents": "bootstraps",
    "ceilings": "stop_interfaces",
    "fruitless": "stalled_rounds",
    "rungs": "sampled_windows",
    "seeds": "first_paths",
    "walkers": "work_units",
    "wanderer": "flux_trajectory",
    "wanderers": "flux_trajectories",
}

# Present tag -> former field -> present field, or None if it is no longer stored. The class never uses a former name
# again. A subclass has a tag of its own, and so needs a line of its own.
RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    "bootstrap.initial_md_run": {"excursions": "crossings"},
    "capacity": {"lanes": "concurrent_copies"},
    "committor.plan": {"shots": "cycles", "shooters": None},
    "committor.shooter": {"shots": "cycle"},
    "ffs.points": {"trails": "traces"},
    "ffs.replica": {"growth": "tree_plan"},
    "flux.state": {"trail": "since_reactant"},
    "flux.trajectory": {"legs": "chunks", "roamer": "flux_state"},
    "frames.store": {"label": None, "shelved": "files"},
    "method.bootstrapped_state": {"pilot": "bootstrap", "search": "bootstrap"},
    "nested.plan": {"pools": None},
    "nested.state": {"descent": "pool_plan", "search": "bootstrap"},
    "path": {"peak": "lambda_max"},
    "pptis.replica": {"returner": "reverse_trajectory"},
    "reactive_flux.plan": {"ladder": "umbrella"},
    "retis.plan": {"wired": "n_wire_fencing"},
    "retis.replica": {"stay": "minus_path"},
    "tps_rate.plan": {"ladders": "window_sets"},
    "tps_rate.state": {"search": "bootstrap"},
}

# Format 1 stored class names. These are the names as they were then, so this table never changes.
# A name that two classes had is qualified by the class that holds it, and the qualified entry goes first.
RELEASED_NAMES = {
    "Ascent": "bootstrap.state",
    "Atoms": "topology.atoms",
    "Barrier": "reactive_flux.barrier",
    "Bias": "cbmc.bias",
    "BlindAscent": "duration_bootstrap.state",
    "BlindPitch": "duration_bootstrap.round",
    "Capacity": "capacity",
    "Chains": "umbrella.chains",
    "Climber": "bootstrap.chain",
    "CommittorState": "committor.state",
    "Costs": "ffs.stage_costs",
    "Descent": "nested.plan",
    "DirectState": "direct.state",
    "DirectState.Plan": "direct.plan",
    "Effort": "tis.effort",
    "FfsState": "ffs.state",
    "FfsState.Scout": "ffs.initial_md_run",
    "FfsState.Survey": "ffs.initial_md_round",
    "FluxReplica": "reactive_flux.replica",
    "FluxState": "reactive_flux.state",
    "FluxState.Plan": "reactive_flux.plan",
    "Grower": "ffs.replica",
    "Grower.Chain": "ffs.rosenbluth_chain",
    "Growth": "ffs.plan",
    "Held": "reactive_flux.constrained_state",
    "Hunt": "seeded_search.round",
    "Inventory": "topology.metadata",
    "Level": "ffs.tree_level",
    "Member": "nested.member",
    "NestedState": "nested.state",
    "PartialReplica": "pptis.replica",
    "PartialSchedule": "pptis.plan",
    "Path": "path",
    "Piece": "path.piece",
    "Pilot": "ffs.pilot",
    "Pioneer": "ffs.pilot_chain",
    "Pitch": "bootstrap.round",
    "Placer": "reactive_flux.window_placement",
    "Plan.Ladder": "umbrella.windows",
    "Points": "ffs.points",
    "Pool": "nested.pool",
    "PptisState": "pptis.state",
    "Preparation": "preparation",
    "Reference": "topology.reference",
    "Replica": "tis.replica",
    "RetisReplica": "retis.replica",
    "RetisSchedule": "retis.plan",
    "RetisState": "retis.state",
    "Roamer": "flux.state",
    "Rows": "frames.store",
    "Rung": "reactive_flux.window",
    "Runner": "direct.replica",
    "Salvo": "committor.plan",
    "Schedule": "tis.plan",
    "Scout": "bootstrap.initial_md_run",
    "Search": "tps.search",
    "Seeker": "seeded_search.chain",
    "Shelved": "frames.file_ref",
    "Shooter": "committor.shooter",
    "Shooting": "tis.shooting",
    "Sortie": "ffs.pilot_round",
    "Spooled": "frames.on_disk",
    "Survey": "bootstrap.initial_md_round",
    "TimeAscent": "time_tis.bootstrap",
    "TimePitch": "time_tis.bootstrap_round",
    "TimeReplica": "time_tis.replica",
    "TimeSchedule": "time_tis.plan",
    "TimeState": "time_tis.state",
    "TisState": "tis.state",
    "TpsRateState": "tps_rate.state",
    "TpsState": "tps.state",
    "TpsState.Chain": "tps.chain",
    "Tree": "ffs.tree",
    "Umbrellas": "tps_rate.plan",
    "Umbrellas.Ladder": "tps_rate.windows",
    "Walk": "tps.plan",
    "Wanderer": "flux.trajectory",
    "Watch": "nested.reference_plan",
    "Watcher": "nested.reference_run",
    "WindowPitch": "tps_rate.bootstrap_round",
    "WindowReplica": "tps_rate.replica",
}


def upgrade(tree: Any, version: int) -> Any:
    """Return the tree of a file of format `version` as this release would have written it.

    What is not known is left as it is, for the reader to report.
    """
    if version < 2:
        tree = _tagged(tree, "")
    return _renamed(tree)


def released_name(name: str, parent: str) -> str:
    """Return the key in `RELEASED_NAMES` of the format-1 class `name`, where a `parent` holds it."""
    return qualified if (qualified := f"{parent}.{name}") in RELEASED_NAMES else name


def _tagged(node: Any, parent: str) -> Any:
    """Replace the class names of format 1 by tags."""
    if isinstance(node, list):
        return [_tagged(item, parent) for item in node]
    if not isinstance(node, dict) or "type" not in node:
        return node
    name = node["type"]
    content = {field: _tagged(value, name) for field, value in node.items() if field != "type"}
    return {TAG: RELEASED_NAMES.get(released_name(name, parent), name)} | content


def _renamed(node: Any) -> Any:
    """Apply `RENAMED_TAGS` and `RENAMED_FIELDS`."""
    if isinstance(node, list):
        return [_renamed(item) for item in node]
    if not isinstance(node, dict) or TAG not in node:
        return node
    former: str = node[TAG]
    tag = RENAMED_TAGS.get(former, former)
    names = RETIRED_FIELDS | RENAMED_FIELDS.get(tag, {})
    return {name: _renamed(value) for old, value in node.items() if (name := names.get(old, old))} | {TAG: tag}
