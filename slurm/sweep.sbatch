#!/bin/bash
# A sweep on the CPUs of one allocation, unattended:
#
#     sbatch [sbatch options] slurm/sweep.sbatch +sweep=npcc_faults [key=value ...]
#     sbatch [sbatch options] slurm/sweep.sbatch tune +sweep=npcc_faults [key=value ...]
#
# A worker runs on each CPU, and needs about 1 GB. The size of the job is left to you, since a
# default here would overrule or clash with some ways of stating it: try --ntasks=32.
#
# Two minutes before the wall time it stops cleanly, with exit status 75. Submit the
# same command again, or requeue the job, and it carries on.
#
#SBATCH --job-name=gridsweep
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

module=pipeline
if [[ ${1:-} == tune ]]; then module=pipeline.tune; shift; fi

# exec, so that SLURM's signals reach the driver.
exec "$python" -m "$module" cluster=allocation "$@"
