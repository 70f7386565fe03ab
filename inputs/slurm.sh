#!/bin/bash
#SBATCH --job-name=icipt2
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# Usage: sbatch slurm.sh input.yaml
#
# Two minutes before the limit Slurm signals the job step; icipt2 saves and exits with 75, and the
# job goes back in the queue. Threads and memory are taken from the lines above.
#
# On nodes with two sockets of 32 cores, install the mpi extra and give each socket a rank: write
# --ntasks-per-node=2, --ntasks-per-socket=1 and --cpus-per-task=32 above, and add --mpi=pmix --cpu-bind=cores to srun.

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" icipt2 run "$1"
status=$?
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
