"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from openmm_rare._errors import InputError, RunError

if TYPE_CHECKING:
    from openmm_rare._run.job import Job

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


@app.command()
def run(
    file: File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run directory.")],
    platform: Annotated[str, typer.Option(help="auto, compiled, Reference, CPU, OpenCL, CUDA or HIP.")] = "auto",
    workers: Annotated[int | None, typer.Option(help="Processes. Default: one a core, or one on a GPU.")] = None,
    copies: Annotated[int | None, typer.Option(help="Copies of a small system that each worker runs at once.")] = None,
    seed: Annotated[int | None, typer.Option(help="Default: the run file's, or a drawn one.")] = None,
    overrides: Overrides = None,
) -> None:
    """Run, or resume or extend what is in DIR."""
    with _reported():
        from openmm_rare._cli.display import summary, watcher
        from openmm_rare._run.loop import run_job
        from openmm_rare._run.results import Run

        job = _job(file, [*(overrides or []), *([] if seed is None else [f"seed={seed}"])])
        with job.file.blamed(), watcher() as watch:
            caught = run_job(job, out, platform, workers, copies, watch)
        print(summary(Run(out)))
    if caught is not None:
        raise typer.Exit(128 + caught)


@app.command()
def check(file: File, overrides: Overrides = None) -> None:
    """Validate a run file, and print the variables and state of the starting structure."""
    with _reported():
        from openmm_rare._cli.display import description

        print(description(_job(file, overrides or [])))


@app.command()
def status(directory: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Print the latest result of a run, finished or not."""
    with _reported():
        from openmm_rare._cli.display import summary
        from openmm_rare._run.results import Run

        print(summary(Run(directory)))


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped protocols, or print one as a single file to edit."""
    with _reported():
        from openmm_rare._run.runfile import as_single_file, header, shipped_protocols

        if name is not None:
            print(as_single_file(name), end="")
            return
        for protocol, path in shipped_protocols().items():
            print(f"{protocol:20} {header(path)[0]}")


def _job(source: str, overrides: list[str]) -> "Job":
    from openmm_rare._run.job import build_job
    from openmm_rare._run.runfile import RunFile, parse_override

    file = RunFile.read(source)
    for text in overrides:
        file.override(*parse_override(text))
    with file.blamed():
        return build_job(file)


@contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt:  # before the run took over the signal
        raise typer.Exit(130) from None


def main() -> None:
    app(prog_name="openmm-rare")
