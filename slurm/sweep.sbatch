#!/bin/bash
# A sweep on the tasks of one allocation, unattended:
#
#     sbatch [sbatch options] slurm/sweep.sbatch +sweep=npcc_faults [key=value ...]
#
# Two minutes before the wall time it stops cleanly, with exit status 75. Submit the
# same command again, or requeue the job, and it carries on.
#
#SBATCH --job-name=gridsweep
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# GRIDSWEEP_PYTHON if set, else the environment that `make` built, else the one on the PATH.
python=${GRIDSWEEP_PYTHON:-}
if [[ -z $python ]]; then
    if [[ -x .venv/bin/python ]]; then python=.venv/bin/python; else python=python3; fi
fi

# exec, so that SLURM's signals reach the driver.
exec "$python" -m pipeline cluster=allocation "$@"
