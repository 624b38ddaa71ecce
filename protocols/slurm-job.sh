#!/bin/bash
# A SLURM job that resubmits itself until the run is over. Edit the lines below for your site, and then:
#     sbatch job.sh run.toml runs/first [more options of `openmm-rare run`]
# It goes back into the queue with all its options, up to 100 times, or until you scancel it.
# Every GPU that the job gets has one worker.

#SBATCH --job-name=openmm-rare
#SBATCH --nodes=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# eval "$(conda shell.bash hook)" && conda activate openmm-rare

file=${1:?give the run file} out=${2:?give the run directory}
openmm-rare run "$file" --out "$out" "${@:3}" &
run=$!
trap 'expiring=yes; kill -TERM $run' USR1 # three minutes before the time limit
trap 'ending=yes; kill -TERM $run' TERM   # scancel, or preemption, after which SLURM requeues the job itself

while wait $run; status=$?; kill -0 $run 2>/dev/null; do :; done # a signal interrupts `wait`

if [ -n "$expiring" ] && [ -z "$ending" ] && [ $status -gt 128 ]; then # the signal has stopped the run
    [ "${SLURM_RESTART_COUNT:-0}" -lt 100 ] && exec scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
