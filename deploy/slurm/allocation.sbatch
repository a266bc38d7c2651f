#!/bin/bash
# Scheduler, driver and workers inside one allocation, with a worker for each task:
#     sbatch allocation.sbatch ib0 study.toml [flags of sobol-dask run]
# The first argument is the network interface between the nodes.
#SBATCH --job-name=sobol-dask
#SBATCH --ntasks=64
# At least the cores and the memory of one run, plus 1 GB for the worker.
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

interface=${1:?Give the network interface, then the study file}
shift

# Only its owner can read this folder, and every node must see it.
private=$(mktemp -d "$PWD/.dask-XXXXXX")
finish() {
    # The driver first, so that the workers can still store the runs that they have finished.
    if [[ -n ${driver:-} ]] && kill "$driver" 2>/dev/null; then wait "$driver" || true; fi
    kill $(jobs -p) 2>/dev/null || true
    rm -rf "$private"
}
trap finish EXIT
trap 'exit 143' TERM

# Whoever can talk to a scheduler can run code as you, so all traffic is under a fresh key.
openssl req -x509 -newkey rsa:2048 -nodes -days 60 -subj /CN=sobol-dask \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
connection=(--scheduler-file "$private/scheduler.json" --tls-ca-file "$private/cert.pem"
    --tls-cert "$private/cert.pem" --tls-key "$private/key.pem")
export DASK_LOGGING__DISTRIBUTED=warning

# `dask scheduler` does not take --interface together with TLS.
host=$(python -c 'import sys, distributed.utils as u; print(u.get_ip_interface(sys.argv[1]))' \
    "$interface")
dask scheduler "${connection[@]}" --protocol tls --host "$host" --port 0 \
    --dashboard-address 127.0.0.1:8787 &
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 \
    dask worker "${connection[@]}" --protocol tls --interface "$interface" \
    --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit 0 --death-timeout 120 \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
sobol-dask run "${connection[@]}" "$@" &
driver=$!

# The job ends with the driver, or as soon as the scheduler or the last worker is gone.
wait -n
