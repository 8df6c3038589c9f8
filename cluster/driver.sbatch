#!/usr/bin/env bash
#SBATCH --job-name=unbiased-dask-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120

# Usage: sbatch driver.sbatch PROBLEM STORE CLUSTER.toml [options of `run`, such as --tol 0.001]
#
# Runs the driver itself as a job, which submits the workers' jobs. Whenever it starts again, after
# pre-emption, a node's failure or its own wall time, it carries on from the store. The result is
# the last line of the job's output, as JSON. Submit it with unbiased-dask on the PATH.
set -u

if [[ $# -lt 3 ]]; then
    echo "usage: sbatch driver.sbatch PROBLEM STORE CLUSTER.toml [options of run]" >&2
    exit 2
fi
problem=$1 store=$2 cluster=$3
shift 3

driver='' out_of_time=''
# USR1 is the warning before the wall time, and reaches only this shell.
trap 'out_of_time=yes; kill -TERM "$driver" 2>/dev/null' USR1
# SLURM sends TERM to the driver too. This shell only has to outlive it while it saves.
trap : TERM

drive() {
    [[ -z $out_of_time ]] || return 130
    # In the background, because a shell runs no trap while a foreground command runs.
    unbiased-dask "$@" --cluster "$cluster" --json &
    driver=$!
    while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
    wait "$driver"
}

# Status 2 from `resume` means that there is no run yet, or only a store that was killed while it
# was being made. For any other cause `run` refuses too, since it never overwrites a store.
drive resume "$store"
status=$?
if [[ $status -eq 2 ]]; then
    echo "Nothing to resume: starting the run." >&2
    drive run "$problem" --store "$store" "$@"
    status=$?
fi

if [[ -n $out_of_time && $status -gt 128 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
