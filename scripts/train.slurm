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

# The recipe's configs go before multi_gpu.yaml, which adds to them. Other arguments go after it, and override both.
configs=() options=()
while (($#)); do
    case $1 in
        --config | -c) configs+=("$1" "$2") && shift ;;
        --config=*) configs+=("$1") ;;
        *) options+=("$1") ;;
    esac
    shift
done

# Since SLURM 22.05, srun doesn't inherit the job's cores for each task.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-6}" --kill-on-bad-exit=1 \
    lightning-posm fit "${configs[@]}" --config configs/multi_gpu.yaml \
    --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" \
    "${options[@]}" --trainer.default_root_dir "${RUN_DIR:-runs/slurm-$SLURM_JOB_ID}" --ckpt_path last &
wait $!  # in the background, or the trap would wait for the training
