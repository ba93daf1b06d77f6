#!/usr/bin/env bash
# Trains the bundled models from nothing. Run again after an interruption, it goes on where it stopped.
#   scripts/build_pretrained.sh DATA [arguments for every `lightning fit`]
# docs/results.md describes the folder DATA. The script also needs what render_midi.py does, and the sound fonts of
# Debian's fluid-soundfont-gm and musescore-general-soundfont-lossless.
set -euo pipefail
data=${1:?usage: $0 DATA [ARGUMENT...]}
shift
arguments=("$@")
here=$(dirname "$0")/..
configs=$here/configs
out=${OUT:-$here/lightning_posm/pretrained}

fit() {
    lightning-posm fit "$@" --data.rirs "$data/rwcp/E2A" --data.training_rirs "$data/rooms" --ckpt_path last "${arguments[@]}"
}
last() { echo "runs/$1/checkpoints/last.ckpt"; }

python "$here/scripts/render_midi.py" runs/rendered /usr/share/sounds/sf2/{FluidR3_GM,MuseScore_General_Full}.sf2
music=(--data.root "$data/stems" --data.extra_roots+ "$data/instruments" --data.extra_roots+ runs/rendered)
music+=(--data.kits+ "$data/kits/muldjord" --data.kits+ runs/rendered/kits)
speech=(--data.root "$data/speech" --data.extra_roots+ "$data/stems")

fit --config "$configs/band.yaml" "${music[@]}"
fit --config "$configs/full_band.yaml" "${music[@]}"
fit --config "$configs/quality.yaml" "${music[@]}" --data.extra_roots+ "$data/speech" \
    --data.extra_roots+ "$data/ensemble" --data.extra_roots+ runs/rendered/ensemble

fit --config "$configs/new_instrument.yaml" "${music[@]}" --model.weights "$(last quality)" \
    --model.sources "[strings,winds]" --data.solos.strings "$data/ensemble" --data.solos.winds "$data/ensemble" \
    --data.extra_roots+ runs/rendered/ensemble --data.augmentation.pitch 6
python "$here/scripts/bundle.py" "$(last new_instrument)" "$out"

fit --config "$configs/speech.yaml" "${speech[@]}"
fit --config "$configs/full_band.yaml" --config "$configs/speech_full_band.yaml" "${speech[@]}"
python "$here/scripts/bundle.py" "$(last speech_full_band)" "$out/speech"
