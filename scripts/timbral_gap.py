"""The paper's third finding: on a timbre that the networks never heard, does PoSM's lead over IDLMA grow?

    lightning fit --config configs/pretrain.yaml --config configs/no_synths.yaml --data.root STEMS --data.rirs ROOM
    python scripts/timbral_gap.py STEMS ROOM runs/no_synths/checkpoints/last.ckpt

Synthesised bass and hand percussion take the place of each clip's own bass and drums, which are the control, beside
either of its other two players. They are rendered from MIDI: see render_midi.py for what that needs.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import render_midi
import torch
from corpus.arrangements import Song
from matplotlib.figure import Figure
from torch import Tensor

from lightning_posm import PoSMIDLMA, audio, files
from lightning_posm.data import rooms
from lightning_posm.data.mixtures import FixedMixtures
from lightning_posm.evaluation import paired
from lightning_posm.evaluation.experiment import load_mixtures
from lightning_posm.evaluation.known import PaperSystem, improvement_by_iteration
from lightning_posm.weights.storage import Model, load_model

GAPS = {"synthesised bass": ("bass", render_midi.SYNTH_BASS), "hand percussion": ("drums", render_midi.HAND_PERCUSSION)}
CASES = [(gap, other) for gap in GAPS for other in ("vocals", "bass", "drums") if other != GAPS[gap][0]]
SOUNDFONTS = [Path("/usr/share/sounds/sf2/FluidR3_GM.sf2")]  # Debian's fluid-soundfont-gm
ALPHA = 1e-3  # chosen on the validation clips, without a gap
LATE = 5  # network updates before the NMF joins, in the runs that show what its early fit costs
METHODS = ("IDLMA", "PoSM", "PoSM with a late NMF")
N_RENDERINGS, EVERY, FIRST_SEED = 3, 10, 10_000

Curves = dict[tuple[str, str], list[Tensor]]  # by timbre and method: each mixture's improvement by iteration


def mixtures_of(known: FixedMixtures, part: render_midi.Part, synths: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Each mixture's images, and the same with a rendered part at the level of its second source."""
    for index, case in enumerate(known.cases):
        images = known[index]["images"]
        seconds = images.shape[-1] / known.sample_rate + 1
        for number in range(N_RENDERINGS):
            song = Song.draw(np.random.default_rng([FIRST_SEED, index, number]), seconds)
            dry = audio.resample(render_midi.render(song, part, synths, seconds), render_midi.RATE, known.sample_rate)
            unheard = rooms.convolve(dry[None, : images.shape[-1]], case.responses[1:])
            yield images, torch.cat([images[:1], unheard * images[1].std() / unheard.std()])


def trace(model: Model, known: FixedMixtures, part: render_midi.Part, synths: Any, alpha: float) -> Curves:
    sources = known.cases[0].sources
    networks = [model.networks[name] for name in sources]
    curves: Curves = defaultdict(list)
    for seed, (familiar, unheard) in enumerate(mixtures_of(known, part, synths)):
        for timbre, images in (("familiar", familiar), ("unheard", unheard)):
            for method, weight, warmup in zip(METHODS, (0, alpha, alpha), (0, 0, LATE), strict=True):
                if (timbre, method) == ("familiar", "IDLMA") and seed % N_RENDERINGS:  # which has no random start
                    curves[timbre, method].append(curves[timbre, method][-1])
                    continue
                core = PoSMIDLMA(
                    networks, weight, unscaled_nmf=True, nmf_warmup=warmup, seed=seed, stft=model.info.stft
                )
                separator = PaperSystem(core, model.info.sample_rate)
                curve = improvement_by_iteration(separator, {**known[0], "images": images}, EVERY)
                curves[timbre, method].append(torch.tensor(curve)[:, 1])
    return curves


def with_intervals(values: Tensor, songs: Sequence[str]) -> str:
    by_song = [float(values[[song == each for each in songs]].mean()) for song in set(songs)]
    spans = (paired.interval(float(values.mean()), groups) for groups in (values.tolist(), by_song))
    return f"{values.mean():+.2f} | " + " | ".join(f"{low:+.2f} to {high:+.2f}" for low, high in spans)


@torch.no_grad()
def run(stems: Path, room: Path, model: Model, split: str, alpha: float, soundfonts: Sequence[Path]) -> Figure:
    """Prints the table, and returns the paper's plot."""
    synths, figure = render_midi.load_synths(soundfonts), Figure(figsize=(9, 6), layout="constrained")
    print("| Gap | Method | Mixtures | Lead, familiar | Lead, unheard | Growth | By mixture | By song |")
    print("|---" * 8 + "|")
    for axes, (gap, other) in zip(figure.subplots(len(GAPS), 2).flat, CASES, strict=True):
        (source, part), title = GAPS[gap], f"{gap} with {other}"
        known = load_mixtures(stems, room, split, [], [[other, source]], model.info.sample_rate)
        curves = {key: torch.stack(each) for key, each in trace(model, known, part, synths, alpha).items()}
        songs = [paired.song(case.track.name) for case in known.cases for _ in range(N_RENDERINGS)]
        final = {key: curve[:, -1] for key, curve in curves.items()}
        for method in METHODS[1:]:
            familiar, unheard = (final[timbre, method] - final[timbre, "IDLMA"] for timbre in ("familiar", "unheard"))
            leads, growth = f"{familiar.mean():+.2f} | {unheard.mean():+.2f}", with_intervals(unheard - familiar, songs)
            print(f"| {title} | {method} | {len(songs)} | {leads} | {growth} |", flush=True)
        for (timbre, method), curve in curves.items():
            style = f"C{METHODS.index(method)}" + ("-" if timbre == "unheard" else ":")
            axes.plot(EVERY * torch.arange(1, curve.shape[1] + 1), curve.mean(0), style, label=f"{method}, {timbre}")
        axes.set(title=title, xlabel="iteration", ylabel="SDR improvement (dB)")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, fontsize=8)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("stems", "room", "model"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--alpha", type=float, default=ALPHA)
    parser.add_argument("--soundfonts", type=Path, nargs="+", default=SOUNDFONTS)
    parser.add_argument("--out", type=Path, default=Path("results/timbral_gap.png"))
    options = parser.parse_args()
    figure = run(
        options.stems, options.room, load_model(options.model), options.split, options.alpha, options.soundfonts
    )
    with files.staged_file(options.out) as partial:
        figure.savefig(partial, dpi=100)


if __name__ == "__main__":
    main()
