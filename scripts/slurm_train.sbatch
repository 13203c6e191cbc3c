#!/bin/bash
# One run on several nodes, with a rank for each GPU. The arguments are those of asrstruct train:
#
#   sbatch scripts/slurm_train.sbatch recipe=aurora4 corpus.root=DIR out=DIR device=cuda
#
# Submit it with asrstruct on the PATH. Every node must see the corpus, out and any cache.
# sbatch's own options, such as --nodes and --partition, take the place of those below.
#
#SBATCH --job-name=asrstruct
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=8
#SBATCH --mem=128G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Slurm itself requeues a job that it pre-empts. This does the same just before the time limit.
trap 'scontrol requeue "$SLURM_JOB_ID"; wait' USR1

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
srun --cpus-per-task="$OMP_NUM_THREADS" --kill-on-bad-exit asrstruct train "$@" &
wait $!
