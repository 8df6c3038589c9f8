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

# The store keeps the options that define the run. These others are given again at each start.
again=() limit=''
options=("$@")
for ((i = 0; i < $#; i++)); do
    case ${options[i]} in
        --timeout | --samples-per-task) again+=("${options[@]:i:2}") ;;
        --timeout=* | --samples-per-task=*) again+=("${options[i]}") ;;
        --time-limit) limit=${options[i + 1]-} ;;
        --time-limit=*) limit=${options[i]#*=} ;;
    esac
done

# The time limit is for all of the job's starts together, or one above the wall time would never
# be reached. This file holds the seconds that earlier starts took.
clock=.unbiased-dask-${SLURM_JOB_ID-}.seconds
if [[ -n $limit && -s $clock ]]; then
    limit=$(LC_ALL=C awk -v left="$limit" '{left -= $1} END {print (left > 1 ? left : 1)}' "$clock")
fi

driver='' out_of_time='' stopped=''
# USR1 is the warning before the wall time, and reaches only this shell.
trap 'out_of_time=yes; kill -TERM "$driver" 2>/dev/null' USR1
# SLURM sends TERM to the driver too. This shell only has to outlive it while it saves.
trap 'stopped=yes' TERM

drive() {
    [[ -z $out_of_time$stopped ]] || return 130
    # In the background, because a shell runs no trap while a foreground command runs.
    unbiased-dask "$@" ${limit:+--time-limit "$limit"} --cluster "$cluster" --json &
    driver=$!
    while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
    wait "$driver"
}

# The store's own word for a place that is empty, or whose creation was cut short. Any other fault
# is left for `resume` to report.
if [[ $(unbiased-dask aggregate "$store" 2>&1 >/dev/null) == *"no run was saved"* ]]; then
    drive run "$problem" --store "$store" "$@"
else
    drive resume "$store" --problem "$problem" ${again[@]+"${again[@]}"}
fi
status=$?

if [[ -n $limit && $status -gt 128 ]]; then
    echo "$SECONDS" >>"$clock"
else
    rm -f -- "$clock"
fi
if [[ -n $out_of_time && $status -gt 128 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
