#!/usr/bin/env bash
# Rebuilds the bundled weights. Run again after an interruption, it goes on where it stopped.
#   scripts/build_pretrained.sh STEMS ROOM [arguments for every `lightning fit`]
# Beside STEMS it needs instruments/ and rooms/: see the model card. It also needs what render_midi.py does, and the
# sound fonts of Debian's fluid-soundfont-gm and musescore-general-soundfont-lossless.
set -euo pipefail
usage="usage: $0 STEMS ROOM [ARGUMENT...]"
stems=${1:?$usage} room=${2:?$usage}
shift 2
here=$(dirname "$0")/.. data=$(dirname "$stems")
out=${OUT:-$here/lightning_posm/pretrained}

python "$here/scripts/render_midi.py" runs/rendered /usr/share/sounds/sf2/{FluidR3_GM,MuseScore_General_Full}.sf2

configs=()
for config in "$here"/configs/band_*.yaml; do
    configs+=(--config "$config")
    run=runs/$(basename "$config" .yaml)
    lightning-posm fit "${configs[@]}" --data.root "$stems" --data.rirs "$room" --data.training_rirs "$data/rooms" \
        --data.extra_roots+ "$data/instruments" --data.extra_roots+ runs/rendered --trainer.devices 2 --ckpt_path last "$@"
    lightning-posm export "$run/checkpoints/last.ckpt" --out "$run/export" --overwrite
done
lightning-posm export "$run/checkpoints/last.ckpt" --out "$out" --overwrite

python "$here/scripts/train_judge.py" "$run/export" "$stems" "$room" "$data/rooms" "$data/instruments" runs/rendered \
    --out "$out/judge/judge.safetensors"
