"""The paper's third finding: on a timbre that the networks never heard, does IDLMA stall while PoSM doesn't?

    lightning fit --config configs/pretrain.yaml --config configs/no_synths.yaml --data.root STEMS --data.rirs ROOM
    python scripts/timbral_gap.py STEMS ROOM runs/no_synths/checkpoints/last.ckpt

Separates the electronic tracks that this training leaves out, by plain Algorithm 1, and prints the mean SDR
improvement by iteration.
"""

import argparse
from pathlib import Path

import torch

from lightning_posm import PoSMIDLMA
from lightning_posm.data import cache, corpus, rooms
from lightning_posm.data.mixtures import FixedMixtures
from lightning_posm.evaluation.curves import improvement_by_iteration
from lightning_posm.networks.storage import load_model

UNHEARD = "Software-Entwicklungskit"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("stems", "room", "model"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    model = load_model(options.model)
    rate, stft = model.info.sample_rate, model.info.stft
    unheard = [track for track in corpus.list_tracks(options.stems) if track.name.startswith(UNHEARD)]
    tracks, places = (cache.cache_tracks(unheard, rate, cache.default_folder()), rooms.load_rooms(options.room, rate))
    print("| Pair | Mixtures | alpha | 20 | 40 | 60 | 80 | 100 |\n|---|---|---|---|---|---|---|---|")
    for pair in (["vocals", "bass"], ["bass", "drums"]):
        mixtures = FixedMixtures(tracks, [pair], places, rate)
        for alpha in (0, 1e-3, 0.1, 0.5):
            core = PoSMIDLMA([model.networks[name] for name in pair], alpha)
            curves = [improvement_by_iteration(core, stft, mixtures[n]["images"], 20) for n in range(len(mixtures))]
            means = " | ".join(f"{mean:.2f}" for mean in torch.tensor(curves)[..., 1].mean(0))
            print(f"| {'/'.join(pair)} | {len(mixtures)} | {alpha:g} | {means} |", flush=True)


if __name__ == "__main__":
    main()
