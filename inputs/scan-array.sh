#!/bin/bash
#SBATCH --job-name=icipt2-scan
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# Usage, for a scan of 12 points: sbatch --array=0-11 scan-array.sh n2-curve.yaml
#
# Each task runs one point. `icipt2 show n2-curve.h5` gives the curves through all that have ended.

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" icipt2 run "$1" --point "$SLURM_ARRAY_TASK_ID"
status=$?
if [ "$status" -eq 75 ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
