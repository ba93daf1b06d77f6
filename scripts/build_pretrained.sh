#!/usr/bin/env bash
# Trains the bundled models further, in stages of under two hours on one core. Each starts from the last one's export.
# Run again after an interruption, it goes on where it stopped.
#   scripts/build_pretrained.sh DATA CLONES [arguments for every `lightning fit`]
# docs/results.md describes the folder DATA, and build_corpus.py the folder CLONES. The script also needs what
# render_midi.py does, and the sound fonts of Debian's fluid-soundfont-gm and musescore-general-soundfont-lossless.
# If the repository keeps a stage's export as stages/NAME, the recipe goes on after that stage. START is another music
# model to run all stages from, and OUT is where the results are bundled.
set -euo pipefail
usage="usage: $0 DATA CLONES [ARGUMENT...]"
data=$(realpath "${1:?$usage}") clones=${2:?$usage}
shift 2
arguments=("$@")
here=$(dirname "$0")/..
configs=$here/configs
out=${OUT:-$here/lightning_posm/pretrained}
weights=${START:-bundled}
kept=$([[ ${START:-} || ! -d $here/stages ]] || ls "$here/stages")

# stage NAME SEED LEARNING_RATE EPOCHS ARGUMENT...
stage() {
    local run=runs/$1 seed=$2 rate=$3 epochs=$4
    if [[ $kept ]]; then
        [[ $1 != "$kept" ]] || weights=$here/stages/$kept kept=
        return
    fi
    shift 4
    if [[ ! -d $run/export ]]; then
        lightning-posm fit "$@" --data.rirs "$data/rwcp/E2A" --data.training_rirs runs/corpus/rooms \
            --model.weights "$weights" --model.lr "$rate" --seed_everything "$seed" --trainer.max_epochs "$epochs" \
            --trainer.check_val_every_n_epoch "$epochs" --trainer.default_root_dir "$run" --ckpt_path last "${arguments[@]}"
        lightning-posm export "$run/checkpoints/last.ckpt" --out "$run/export"
    fi
    weights=$run/export
}

[[ -f runs/corpus/speech/tracks.csv ]] || python "$here/scripts/build_corpus.py" "$data/more-audio.csv" "$clones" runs/corpus
[[ -d runs/rendered ]] || python "$here/scripts/render_midi.py" runs/rendered /usr/share/sounds/sf2/{FluidR3_GM,MuseScore_General_Full}.sf2
ln -sf "$data"/stems/valid/* runs/corpus/music/valid
ln -sf "$data"/rooms/*/ runs/corpus/rooms
music=(--data.root runs/corpus/music --data.kits "[$data/kits/muldjord,runs/corpus/kits,runs/rendered/kits]")
music+=(--model.sources "[vocals,bass,drums,guitar,piano,other,rest,strings,winds]")
music+=(--data.extra_roots "[$data/stems,$data/instruments,$data/ensemble,runs/rendered,runs/rendered/ensemble]")
speech=(--data.root "$data/speech" --data.extra_roots "[runs/corpus/speech,$data/stems]")
band=(--config "$configs/band.yaml" "${music[@]}")
songs=(--data.augmentation.balance 0.85 --data.scenes.frequent "[vocals,bass,drums]")  # more of the few real bands
full_band=(--config "$configs/full_band.yaml" "${music[@]}")

stage band-1 21 1.5e-3 22 "${band[@]}"
stage band-2 22 1.2e-3 15 "${band[@]}"
stage band-3 23 1.0e-3 10 "${band[@]}"
stage band-4 24 0.7e-3 26 "${band[@]}"
stage band-5 31 0.8e-3 28 "${band[@]}" "${songs[@]}"
if [[ ! $kept ]]; then
    python "$here/scripts/drop_inner_levels.py" "$weights" runs/two-levels
    weights=runs/two-levels
fi
stage band-6 33 1.2e-3 27 "${band[@]}" "${songs[@]}" --model.decay_share 0.6
stage band-7 34 0.4e-3 28 "${band[@]}" "${songs[@]}" --model.decay_share 1
stage full_band 25 0.4e-3 6 "${full_band[@]}"
stage quality 28 1.5e-3 7 --config "$configs/quality.yaml" "${music[@]}" --data.extra_roots+ "$data/speech"
python "$here/scripts/bundle.py" "$weights" "$out"

stage speech 29 1.5e-3 20 --config "$configs/speech.yaml" "${speech[@]}"
stage speech_full_band 30 0.7e-3 8 --config "$configs/full_band.yaml" --config "$configs/speech_full_band.yaml" "${speech[@]}"
stage speech_quality 32 1.5e-3 4 --config "$configs/quality.yaml" --config "$configs/speech_quality.yaml" "${speech[@]}"
python "$here/scripts/bundle.py" "$weights" "$out/speech"
