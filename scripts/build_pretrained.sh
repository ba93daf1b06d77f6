#!/usr/bin/env bash
# Rebuilds the bundled weights. Run again after an interruption, it goes on where it stopped.
#   scripts/build_pretrained.sh STEMS ROOM [arguments for both `lightning fit` runs]
set -euo pipefail
usage="usage: $0 STEMS ROOM [ARGUMENT...]"
data=(--data.root "${1:?$usage}" --data.rirs "${2:?$usage}")
shift 2
here=$(dirname "$0")/..

lightning-posm fit --config "$here/configs/pretrain.yaml" "${data[@]}" --ckpt_path last "$@"
lightning-posm fit --config "$here/configs/finetune.yaml" "${data[@]}" --ckpt_path last "$@"
lightning-posm export runs/finetune/checkpoints/last.ckpt --out "${OUT:-$here/lightning_posm/pretrained}" --overwrite
