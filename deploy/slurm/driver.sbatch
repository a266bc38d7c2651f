#!/bin/bash
# The driver as a small job of its own, which submits the workers' jobs:
#     sbatch driver.sbatch study.toml [flags of sobol-dask run]
#SBATCH --job-name=sobol-dask-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=2-00:00:00
# Two minutes before its time is up, the driver stops cleanly and cancels its workers.
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append

exec sobol-dask run --cluster slurm "$@"
