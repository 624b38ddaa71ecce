"""Copies of a run's paths and stored states, in files that other programs read."""

import csv
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from openmm_rare._arrays import in_three_dimensions
from openmm_rare._errors import InputError, RunError, suggest
from openmm_rare._results.paths import KeptPaths
from openmm_rare._results.run import Run
from openmm_rare._storage.manifest import TOPOLOGY, read_manifest
from openmm_rare._storage.trajectories import ANGSTROMS, as_trajectory

_FORMATS = {"nc": "nc", "netcdf": "nc", "dcd": "dcd", "xtc": "xtc"}


def export(run: Run, out: Path | None, states: Sequence[int], form: str = "nc", route: int | None = None) -> list[Path]:
    """Write the given stored states, or one route's paths, or else all paths and tables. Return the files.

    Files in the run's own folder `export` are overwritten, but never those in `out`.
    """
    if (suffix := _FORMATS.get(form.lower().lstrip("."))) is None:
        raise InputError(f"there is no format '{form}'. {suggest(form, _FORMATS)}", "--format")
    if route is not None and states:
        raise InputError("give either --route or --state.", "--route")
    folder = out or run.directory / "export" / ("" if route is None else f"route-{route}")
    if route is not None:
        writers = _one_route(run, route, suffix)
    else:
        writers = _states(run, states) if states else _everything(run, suffix)
    if not writers:
        message = "this run has kept no paths or states. Let it run longer, unless it is pptis or reactive-flux."
        raise InputError(f"{message} Those keep none.", file=str(run.directory))
    if out is not None and (taken := next((name for name in writers if (folder / name).exists()), None)):
        raise InputError("this exists already. Move it, or give another --out.", file=str(folder / taken))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, write in writers.items():
            write(folder / name)
    except OSError as error:
        raise RunError(f"cannot write in {folder}: {error.strerror or error}. Give another --out.") from error
    return [folder / name for name in writers]


def _states(run: Run, indices: Sequence[int]) -> dict[str, Callable[[Path], object]]:
    from openmm import XmlSerializer

    texts = {f"state-{index}.xml": XmlSerializer.serialize(run.stored_state(index)) for index in indices}
    return {name: partial(Path.write_text, data=text, encoding="utf-8") for name, text in texts.items()}


def _one_route(run: Run, route: int, suffix: str) -> dict[str, Callable[[Path], object]]:
    if not 0 <= route < (count := len(run.result.get("routes", []))):
        raise InputError(f"this run has {count} route(s), numbered from 0. `status` lists them.", "--route")
    if not (kept := KeptPaths(run.directory, read_manifest(run.directory), route)).paths:
        raise InputError("no kept path takes this route. Raise output.paths, and run longer.", "--route")
    return _paths(kept, suffix)


def _paths(kept: KeptPaths, suffix: str) -> dict[str, Callable[[Path], object]]:
    paths = {f"path-{number:03}.{suffix}": path for number, path in enumerate(kept.paths)}
    weighted = zip(paths.items(), kept.weights.tolist(), strict=True)
    rows = [(name, path.length, weight, path.route) for (name, path), weight in weighted]
    return {
        **{name: partial(_save, kept.for_viewing(path)) for name, path in paths.items()},
        "paths.csv": partial(_table, ("file", "frames", "weight", "route"), rows),
        "ends.pdb": partial(_save_ends, kept),
        TOPOLOGY: partial(Path.write_bytes, data=kept.topology_file.read_bytes()),
    }


def _everything(run: Run, suffix: str) -> dict[str, Callable[[Path], object]]:
    kept = KeptPaths(run.directory, read_manifest(run.directory))
    writers = _paths(kept, suffix) if kept.paths else {}
    if committors := run.result.get("committors"):
        positions = in_three_dimensions(run.records("structures")["positions"])
        structures = as_trajectory(positions, kept.box, topology := run.directory / TOPOLOGY)
        head = ("trajectory", "frame", "order", "shots", "value", "stderr")
        lines = ((n, *(one[key] for key in head), *one["ci95"]) for n, one in enumerate(committors))
        writers = {"committors.csv": partial(_table, ("structure", *head, "low", "high"), lines)}
        writers[f"structures.{suffix}"] = partial(_save, [structures])
        if near := run.result["transition_states"]:
            writers[f"transition-states.{suffix}"] = partial(_save, [structures[near]])
        writers[TOPOLOGY] = partial(Path.write_bytes, data=topology.read_bytes())
    if len(table := run.stored_states()):
        numbered = ((index, *row) for index, row in enumerate(table.tolist()))
        writers["states.csv"] = partial(_table, ("index", *(table.dtype.names or ())), numbered)
    return writers


def _save(stretches: Iterable[Any], file: Path) -> None:
    """Write MDTraj trajectories one after another into one file, in the format that its suffix names."""
    import mdtraj  # slow to import

    with mdtraj.open(str(file), "w") as out:
        for frames in stretches:
            if file.suffix == ".xtc":
                out.write(frames.xyz, time=frames.time, box=frames.unitcell_vectors)
                continue
            lengths = None if frames.unitcell_lengths is None else ANGSTROMS * frames.unitcell_lengths
            own = {"time": frames.time} if file.suffix == ".nc" else {}
            out.write(ANGSTROMS * frames.xyz, cell_lengths=lengths, cell_angles=frames.unitcell_angles, **own)


def _save_ends(kept: KeptPaths, file: Path) -> None:
    """Write the last frame of every path to one PDB file."""
    lasts = (replace(path, first=path.first + path.length - 1, length=1) for path in kept.paths)
    first, *rest = (frames for path in lasts for frames in kept.for_viewing(path))
    (first.join(rest, check_topology=False) if rest else first).save_pdb(str(file))


def _table(head: Sequence[str], rows: Iterable[Sequence[object]], file: Path) -> None:
    with file.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([head, *rows])
