"""Stand-ins for the commands of SLURM and PBS, which run a job on this machine.

Those of SLURM print what version 22.05 does. Files in the queue's folder steer them: `refusal` makes a submission fail
with its text, `down` does so for the other commands, and with `waiting` a job does not start. `N.state` is the state
of job N in SLURM's words, with its reason.
"""

import os
from pathlib import Path

import psutil

_SUBMIT = r"""
echo >> submissions
[ -e refusal ] && { cat refusal >&2; exit 1; }
job=$(wc -l < submissions); job=$((job)) log=/dev/null
while [ $# -gt 1 ]; do
    case $1 in --output=*) log=${1#*=} log=${log//\%\%/%} ;; -o) log=$2 ;; esac
    shift
done
cp "$1" $job.sh
echo "$log" > $job.log-name
if [ -e waiting ]; then echo PENDING Priority > $job.state; else
    echo RUNNING None > $job.state
    set -m
    (bash "$PWD/$job.sh" && echo COMPLETED None > $job.end || echo FAILED NonZeroExitCode > $job.end
     mv $job.end $job.state) < /dev/null >> "$log" 2>&1 &
    echo $! > $job.pid
fi
"""
_DOWN = "[ -e down ] && { cat down >&2; exit 1; }\n"
_CANCEL = r"""
for job; do
    [ -e $job.pid ] && kill -9 -- -$(cat $job.pid) 2> /dev/null
    rm -f $job.pid
    echo CANCELLED None > $job.state
done
"""
_SQUEUE = r"""
for option; do case $option in --jobs=*) jobs=${option#*=} ;; esac; done
for job in ${jobs//,/ }; do
    if [ -e $job.state ]; then echo $job $(cat $job.state)
    elif [ $job = $jobs ]; then echo "slurm_load_jobs error: Invalid job id specified" >&2; exit 1
    fi
done
"""
_QSTAT = r"""
echo "Job id            Name             User              Time Use S Queue"
echo "----------------  ---------------- ----------------  -------- - -----"
for job; do
    case $(cat $job.state 2> /dev/null) in
        PENDING*) echo "$job.server         openmm-rare      someone                  0 Q workq           " ;;
        RUNNING*) echo "$job.server         openmm-rare      someone           00:00:01 R workq           " ;;
        *) echo "qstat: $job.server Job has finished, use -x or -H to obtain historical job information" >&2; status=35
    esac
done
exit ${status:-0}
"""
_COMMANDS = {
    "sbatch": _SUBMIT + "echo Submitted batch job $job",
    "qsub": _SUBMIT + "echo $job.server",
    "squeue": _DOWN + _SQUEUE,
    "qstat": _DOWN + _QSTAT,
    "scancel": _DOWN + _CANCEL,
    "qdel": _DOWN + _CANCEL,
}


class StandInQueue:
    """The commands, in `folder`, which comes first in PATH."""

    def __init__(self, folder, monkeypatch):
        folder.mkdir()
        self.folder = folder
        monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
        for name, body in _COMMANDS.items():
            (folder / name).write_text(f'#!/bin/bash\ncd "{folder}"\n{body}\n')
            (folder / name).chmod(0o755)

    def write(self, name, text=""):
        (self.folder / name).write_text(f"{text}\n")

    def remove(self, name):
        (self.folder / name).unlink()

    def log(self, job):
        return Path((self.folder / f"{job}.log-name").read_text().strip())

    @property
    def submissions(self):
        return len((self.folder / "submissions").read_text())

    def jobs(self, *states):
        """The jobs that are in one of these states, by default those that wait or run."""
        files = self.folder.glob("*.state")
        return sorted(int(file.stem) for file in files if file.read_text().startswith(states or ("PENDING", "RUNNING")))

    def processes(self):
        """The shells of the jobs that are alive."""
        scripts = {str(script) for script in self.folder.glob("*.sh")}
        return [one for one in psutil.process_iter(["cmdline"]) if scripts & set(one.info["cmdline"] or ())]
