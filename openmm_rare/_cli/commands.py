"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from openmm_rare._errors import InputError, RunError

if TYPE_CHECKING:
    from openmm_rare._config.job import Job

app = typer.Typer(
    help="Rate constants and transition paths of rare events, on OpenMM.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[str, typer.Argument(metavar="FILE", help="A run file, or the name of a shipped protocol.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the run file. Repeatable.")
]


Platform = Annotated[str, typer.Option(help="auto, compiled, Reference, CPU, OpenCL, CUDA or HIP.")]
Workers = Annotated[int | None, typer.Option(help="Processes. Default: one a core, or one a GPU.")]
Seed = Annotated[int | None, typer.Option(help="Default: the run file's, or a drawn one.")]
Directory = Annotated[Path, typer.Argument(metavar="DIR")]


@app.command()
def run(
    file: File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run directory.")],
    platform: Platform = "auto",
    workers: Workers = None,
    copies: Annotated[int | None, typer.Option(help="Copies of a small system that each worker runs at once.")] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address or file, or slurm or pbs with --workers jobs.")
    ] = None,
) -> None:
    """Run, or resume or extend what is in DIR."""
    if scheduler is not None:
        overrides = [*(overrides or []), f"cluster.scheduler={json.dumps(scheduler, ensure_ascii=False)}"]
    with _reported():
        from openmm_rare._cli.display import summary
        from openmm_rare._results.run import Run

        caught = _run(_job(file, overrides or [], seed, out), out, platform, workers, copies)
        print(summary(Run(out)))
    if caught is not None:
        raise typer.Exit(128 + caught)


@app.command()
def check(file: File, overrides: Overrides = None) -> None:
    """Validate a run file, and print the variables and state of the starting structure."""
    with _reported():
        from openmm_rare._config.description import description

        print(description(_job(file, overrides or [])))


@app.command()
def doctor(
    directory: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where runs will go. It need not exist, and is left as it is.")
    ] = Path(),
    platform: Annotated[str, typer.Option(help="Test only this one. Default: all that a run could choose.")] = "auto",
) -> None:
    """Test this node's platforms, GPUs, cores and file systems, and print what to change."""
    with _reported():
        from openmm_rare._cli.findings import print_findings
        from openmm_rare._doctor.examination import examine

        sound = print_findings(examine(directory, platform))
    if not sound:
        raise typer.Exit(1)


@app.command()
def status(directory: Directory) -> None:
    """Print the latest result of a run, finished or not."""
    with _reported():
        from openmm_rare._cli.display import summary
        from openmm_rare._results.run import Run

        print(summary(Run(directory)))


@app.command()
def report(
    directories: Annotated[list[Path], typer.Argument(metavar="DIR...")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: DIR/report.html, or comparison.html.")
    ] = None,
) -> None:
    """Write a page with the result and its figures. Several runs are set side by side."""
    with _reported():
        from openmm_rare._results.run import Run

        first, *others = map(Run, directories)
        print(first.report(out, *others))


@app.command()
def export(
    directory: Directory,
    out: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Default: DIR/export.")] = None,
    state: Annotated[
        list[int] | None, typer.Option(metavar="INDEX", help="Write only this stored state, as XML. Repeatable.")
    ] = None,
    form: Annotated[str, typer.Option("--format", help="Of trajectories: nc, dcd or xtc.")] = "nc",
    route: Annotated[int | None, typer.Option(metavar="NUMBER", help="Write only this route's paths.")] = None,
) -> None:
    """Write the kept paths with their weights, the table of stored states, or the committors."""
    with _reported():
        from openmm_rare._results.run import Run

        files = Run(directory).export(out, format=form, route=route, states=state or [])
        print("\n".join(map(str, files)) if len(files) < 5 else f"{len(files)} files in {files[0].parent}")


@app.command()
def profile(
    directory: Directory,
    along: Annotated[list[str], typer.Option(metavar="VARIABLE", help="A variable or an expression. Repeatable.")],
    reverse: Annotated[Path | None, typer.Option(metavar="DIR", help="A run from the product back.")] = None,
    bins: int = 40,
) -> None:
    """Print the free energy from a RETIS run, or the path density from a TPS run, as CSV."""
    with _reported():
        from openmm_rare._cli.tables import print_profile
        from openmm_rare._methods.presentations import presentation_of
        from openmm_rare._results.run import Run

        done = Run(directory)
        if presentation_of(done.result).profile == "path_density" and reverse is None:
            print_profile(along, "share_of_time", done.path_density(*along, bins=bins))
        else:
            print_profile(
                along, "free_energy_kT", done.free_energy(*along, bins=bins, reverse=Run(reverse) if reverse else None)
            )


@app.command()
def compare(
    directory: Directory,
    variable: Annotated[str, typer.Option("--variable", metavar="VARIABLE", help="A variable or an expression.")],
) -> None:
    """Print a variable's mean where reactive and unreactive paths cross each interface, as CSV."""
    with _reported():
        from openmm_rare._cli.tables import print_comparison
        from openmm_rare._results.run import Run

        print_comparison(Run(directory).compare_paths(variable))


@app.command()
def plan(
    source: Annotated[str, typer.Argument(metavar="DIR|FILE", help="A pilot run, or a run file to make one from.")],
    error: Annotated[float, typer.Option(help="The relative error to plan for.")] = 0.05,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep a new pilot run here.")] = None,
    platform: Platform = "auto",
    workers: Workers = None,
    seed: Seed = None,
    overrides: Overrides = None,
) -> None:
    """Forecast the cost of each forward flux method, and recommend one with its interfaces and trials."""
    with _reported(), tempfile.TemporaryDirectory(prefix="openmm-rare-") as scratch:
        from openmm_rare._results.forecast import PILOT_OVERRIDES, check_error, plan_text
        from openmm_rare._results.run import Run

        check_error(error, "--error")
        pilot = Path(source)
        if not pilot.is_dir():
            pilot = out or Path(scratch)
            settings = [f"{key}={json.dumps(value)}" for key, value in PILOT_OVERRIDES.items()]
            if caught := _run(_job(source, settings + (overrides or []), seed, pilot), pilot, platform, workers, None):
                raise typer.Exit(128 + caught)
        elif overrides or out or seed is not None:
            raise InputError("--set, --seed and --out make a new pilot, so they need a run file.", file=source)
        print(plan_text(Run(pilot), error))


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped protocols, or print one as a single file to edit. The name slurm-job gives a job script."""
    with _reported():
        from openmm_rare._config.runfile import as_single_file, header, shipped_protocols, shipped_scripts

        scripts = shipped_scripts()
        if name is not None:
            print(scripts[name].read_text(encoding="utf-8") if name in scripts else as_single_file(name), end="")
            return
        for protocol, path in shipped_protocols().items():
            print(f"{protocol:28} {header(path)[0]}")


def _run(job: "Job", out: Path, platform: str, workers: int | None, copies: int | None) -> int | None:
    """Run a job with a progress display. Return the signal that ended the run, if one did."""
    from openmm_rare._cli.display import progress_display
    from openmm_rare._runner.launch import run_job

    with job.file.errors_located(), progress_display(job.warnings + job.sampling.notes) as on_progress:
        return run_job(job, out, platform, workers, copies, on_progress)


def _job(source: str, overrides: list[str], seed: int | None = None, out: Path | None = None) -> "Job":
    """Read a run file, apply `--set` and `--seed`, and build the job by the input rules of the run in `out`."""
    from openmm_rare._config.first_rules import began_under_first_rules
    from openmm_rare._config.job import build_job
    from openmm_rare._config.runfile import RunFile, parse_override

    file = RunFile.read(source)
    for text in overrides + ([] if seed is None else [f"seed={seed}"]):
        file.override(*parse_override(text))
    if out is not None and began_under_first_rules(out):
        file.override("input_rules", 1)
    with file.errors_located():
        return build_job(file)


@contextmanager
def _reported() -> Iterator[None]:
    """Turn an InputError, a RunError or Ctrl-C into an exit status, with a message in place of a traceback."""
    try:
        yield
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt:  # before the run took over the signal
        raise typer.Exit(130) from None


def main() -> None:
    app(prog_name="openmm-rare")
