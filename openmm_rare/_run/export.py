"""Copies of a run's paths and stored states, in files that other programs read."""

import csv
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._errors import InputError, RunError
from openmm_rare._model.arrays import in_three_dimensions
from openmm_rare._run.results import Run
from openmm_rare._storage.manifest import TOPOLOGY, read_manifest
from openmm_rare._storage.trajectories import as_trajectory


def export(run: Run, out: Path | None, states: Sequence[int]) -> list[Path]:
    """Write the given stored states, or else the paths and tables. Returns the files.

    The run's own folder `export` is overwritten. Nothing is in any other.
    """
    folder = out or run.directory / "export"
    writers = _states(run, states) if states else _everything(run)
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


def _everything(run: Run) -> dict[str, Callable[[Path], object]]:
    writers: dict[str, Callable[[Path], object]] = {}
    if paths := run.paths():
        names = [f"path-{number:03}.nc" for number in range(len(paths))]
        writers = {name: partial(_save, path) for name, path in zip(names, paths, strict=True)}
        rows = zip(names, map(len, paths), run.path_weights().tolist(), strict=False)  # a live run may have gone on
        writers["paths.csv"] = partial(_table, ("file", "frames", "weight"), rows)
        writers["ends.pdb"] = partial(_save_ends, paths)
    if committors := run.result.get("committors"):
        positions = in_three_dimensions(run.records("structures")["positions"])
        box = read_manifest(run.directory).box
        structures = as_trajectory(positions, None if box is None else np.array(box), run.directory / TOPOLOGY)
        head = ("trajectory", "frame", "order", "shots", "value", "stderr")
        lines = ((n, *(one[key] for key in head), *one["ci95"]) for n, one in enumerate(committors))
        writers = {"committors.csv": partial(_table, ("structure", *head, "low", "high"), lines)}
        writers["structures.nc"] = partial(_save, structures)
        if near := run.result["transition_states"]:
            writers["transition-states.nc"] = partial(_save, structures[near])
    if writers:
        writers[TOPOLOGY] = partial(Path.write_bytes, data=(run.directory / TOPOLOGY).read_bytes())
    if len(table := run.stored_states()):
        numbered = ((index, *row) for index, row in enumerate(table.tolist()))
        writers["states.csv"] = partial(_table, ("index", *(table.dtype.names or ())), numbered)
    return writers


def _save(trajectory: Any, file: Path) -> None:
    trajectory.save_netcdf(str(file))


def _save_ends(paths: Sequence[Any], file: Path) -> None:
    paths[0][-1].join([path[-1] for path in paths[1:]]).save_pdb(str(file))


def _table(head: Sequence[str], rows: Iterable[Sequence[object]], file: Path) -> None:
    with file.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([head, *rows])
