#!/usr/bin/env bash
# Trains on several nodes, and goes on from last.ckpt whenever the job is pre-empted or runs out of time.
#   sbatch scripts/train.slurm --config configs/paper.yaml --data.root CORPUS --data.rirs ROOM
#SBATCH --job-name=lightning-posm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=6
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

trap 'scontrol requeue "$SLURM_JOB_ID"; exit' USR1
export WANDB_RUN_ID="slurm-$SLURM_JOB_ID" WANDB_RESUME=allow  # one dashboard across requeues

# Since SLURM 22.05, srun doesn't inherit the job's cores for each task.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-6}" lightning-posm fit --config configs/multi_gpu.yaml \
    --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" \
    "$@" --trainer.default_root_dir "${RUN_DIR:-runs/slurm-$SLURM_JOB_ID}" --ckpt_path last &
wait $!  # in the background, or the trap would wait for the training
