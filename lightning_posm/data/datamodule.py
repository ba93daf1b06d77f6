"""The LightningDataModule: a corpus and rooms in, training batches and fixed mixtures out."""

import logging
import os
from fnmatch import fnmatchcase
from itertools import chain, product
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import suggested_max_num_workers
from torch.utils.data import DataLoader, Subset

from lightning_posm import audio
from lightning_posm.audio import naming
from lightning_posm.data import cache, corpus, rooms, simulation, training_batches
from lightning_posm.data.corpus import list_solos
from lightning_posm.data.excerpts import PAPER_SECONDS
from lightning_posm.data.kits import load_kits
from lightning_posm.data.mixtures import (
    INSTRUMENTS,
    FixedMixtures,
    Mixtures,
    check_sources,
    default_groups,
    scoring_rooms,
)
from lightning_posm.data.recorded import RecordedBatches, RecordedMixtures, are_recorded, cache_images
from lightning_posm.data.rooms import TrainingRooms
from lightning_posm.data.sampling import Augmentation, ResidentCorpus, StemSampler
from lightning_posm.data.scenes import PLAIN, SceneBatches, Scenes, check_scenes
from lightning_posm.data.synthetic import synthetic_corpus
from lightning_posm.data.training_batches import Mixer, MixingLoader, SingleChannelBatches, TrainingBatches
from lightning_posm.errors import InputError, require
from lightning_posm.names import REST, clean

log = logging.getLogger(__name__)

RESIDENT_SHARE = 0.25  # A corpus stays on the GPU if it takes less than this share of the memory.
N_HELD_OUT_ROOMS = 16  # An adaptation is validated in so many rooms, or in `simulated_rooms` if that is fewer.
MOST_WORKERS = 4  # No more are started by default, since they only cut excerpts.
_SPLITS_OF_STAGE = {"fit": ("train", "valid"), "validate": ("valid",), "test": ("test",), "predict": ("test",)}


class StemDataModule(LightningDataModule):
    """Mixtures of the stems of a corpus.

    Args:
        root: MUSDB18, MUSDB18-HQ, DSD100, `<split>/<track>/<source>.wav` folders, a corpus of fixed mixtures such as
            WSJ0-2mix, or a manifest of such mixtures. By default, synthesised instruments.
        rirs: Folder of RWCP files or multichannel audio files. By default, simulated rooms.
        sources: The instruments that are trained.
        sample_rate: Rate that everything is resampled to.
        multichannel: Train on multichannel mixtures in rooms, rather than on single-channel ones.
        groups: The sources of each kind of multichannel mixture. By default, every pair.
        extra_groups: Each multichannel training batch also has one of these.
        batch_size: Examples for each source, or mixtures for each group, on each rank.
        batches_per_epoch: Length of an epoch, since examples are drawn on the fly.
        segment_seconds: Length of a training example.
        excerpt_seconds: Length of a validation or test mixture.
        augmentation: How training stems are drawn and varied.
        simulated_rooms: Number of simulated rooms for training.
        measured_share: Share of training mixtures that are put in the rooms of `rirs`.
        exclude: Patterns such as "Slakh*" for training tracks to leave out.
        allow_changed_corpus: Resume even though the training tracks differ from the checkpoint's.
        cache_dir: Folder of decoded audio. By default, lightning-posm in the user's cache folder.
        num_workers: Loader processes on each rank. By default, none on a CPU and up to four beside a GPU.
        mics: Microphones of a validation or test mixture, and of fixed mixtures in training too. By default, one for
            each source, or all that were recorded.
        scenes: Draw multichannel training mixtures as these scenes, in place of `groups` and `extra_groups`.
        extra_roots: More corpora, of which only the training tracks are used.
        training_rirs: The measured rooms for training, if they aren't those of `rirs`.
        kits: Folders of drum kits' single hits, for `scenes.kits` and `scenes.split_kits`.
        fresh_every: Draw new examples every so many batches. The others are empty, for stages that reuse examples.
        images: Each file of the corpus is a source as all microphones heard it. No room is added.
        solos: For instruments that `root` lacks, a folder of solo recordings each. Every scene has one of them.
        recordings: A folder of your own recordings, which `predict` separates and `Adaptation` learns from. If `groups`
            is one group, that is what plays in them.
    """

    def __init__(
        self,
        root: Path | None = None,
        rirs: Path | None = None,
        sources: list[str] | None = None,
        sample_rate: int = 8000,
        multichannel: bool = False,
        groups: list[list[str]] | None = None,
        extra_groups: list[list[str]] | None = None,
        batch_size: int = 8,
        batches_per_epoch: int = 100,
        segment_seconds: float = 8.0,
        excerpt_seconds: float = PAPER_SECONDS,
        augmentation: Augmentation = Augmentation(),
        simulated_rooms: int = 24,
        measured_share: float = 0.25,
        exclude: list[str] | None = None,
        allow_changed_corpus: bool = False,
        cache_dir: Path | None = None,
        num_workers: int | None = None,
        mics: int | None = None,
        scenes: Scenes | None = None,
        extra_roots: list[Path] | None = None,
        training_rirs: Path | None = None,
        kits: list[Path] | None = None,
        fresh_every: int = 1,
        images: bool = False,
        solos: dict[str, Path] | None = None,
        recordings: Path | None = None,
    ) -> None:
        settings = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self.settings = settings  # for dashboards
        require(not (images and (scenes or solos)), "images are used as they are. Leave out scenes and solos.")
        self.images, self.recordings = images, recordings and Path(recordings).expanduser()
        self.solos = {clean([name])[0]: Path(path).expanduser() for name, path in (solos or {}).items()}
        require(
            min(batch_size, batches_per_epoch, fresh_every) > 0,
            "batch_size, batches_per_epoch and fresh_every must be 1 or more.",
        )
        self.fresh_every = fresh_every
        require(min(segment_seconds, excerpt_seconds) >= 1, "segment_seconds and excerpt_seconds must be 1 or more.")
        require(0 <= measured_share <= 1, f"measured_share must be from 0 to 1, not {measured_share}.")
        require(min(num_workers or 0, simulated_rooms) >= 0, "num_workers and simulated_rooms can't be negative.")
        require(simulated_rooms or rirs or training_rirs, "With simulated_rooms 0 and no rirs, there are no rooms.")
        self.root, self.rirs, self.training_rirs = (
            path and Path(path).expanduser() for path in (root, rirs, training_rirs)
        )
        self.extra_roots, self.mics, self.scenes = [Path(path).expanduser() for path in extra_roots or []], mics, scenes
        self.kits = [Path(path).expanduser() for path in kits or []]
        self.sources, self.sample_rate, self.multichannel = (sources or list(INSTRUMENTS), sample_rate, multichannel)
        self.groups, self.extra_groups = (
            [[name.lower() for name in group] for group in given or []] for given in (groups, extra_groups)
        )
        self.batch_size, self.batches_per_epoch = batch_size, batches_per_epoch
        self.segment_seconds, self.excerpt_seconds = segment_seconds, excerpt_seconds
        self.augmentation, self.exclude = augmentation, exclude or []
        self.simulated_rooms, self.measured_share = simulated_rooms, measured_share
        self.allow_changed_corpus, self.num_workers = allow_changed_corpus, num_workers
        self.cache_dir = Path(cache_dir or cache.default_folder()).expanduser()
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        self.batches_done = 0
        self.training_tracks: list[cache.CachedTrack] = []
        self.featured = list(self.solos)  # Every training scene has one of these.
        self.playing = self.groups[0] if len(self.groups) == 1 else []  # in the `recordings`
        self.digests: dict[str, tuple[str, str]] = {}
        self.mixtures: dict[str, Mixtures] = {}

    def setup(self, stage: str) -> None:
        """Check the corpus and the rooms, then fill the cache. Every rank does so, one at a time."""
        if self.recordings and stage == "predict":
            return
        require(self.root or not self.images, "data.images needs a corpus of recordings. Give it as data.root.")
        splits = _SPLITS_OF_STAGE[stage]
        if self.recordings:
            tracks = self._separate_recordings(self.recordings, stage)
        else:
            tracks = self._list_tracks(self.root or synthetic_corpus(self.cache_dir), splits)
        if self.images:
            cached = cache_images(tracks, self.sample_rate, self.cache_dir, self._named())
            scored = [track for track in cached if track.split == splits[-1]]
            self.mixtures[splits[-1]] = RecordedMixtures(scored, self.groups, self.excerpt_seconds, self.mics)
        else:
            cached = self._setup_rooms_and_stems(tracks, splits)
        if stage == "fit":
            self.training_tracks = [track for track in cached if track.split == "train"]
            self.digests = cache.digests_of(self.training_tracks)
            self.batches = self._training_batches()
            self.mixer = Mixer(self.batches, self._device())

    def _separate_recordings(self, folder: Path, stage: str) -> list[corpus.Track]:
        """The corpus that an `Adaptation` makes of the recordings."""
        module: Any = self.trainer and self.trainer.lightning_module
        require(
            hasattr(module, "corpus_of") and stage != "test",
            "data.recordings is read only by `predict`, and by `fit` or `validate` with adapt.yaml. Give data.root.",
        )
        require(not (self.root or self.solos), "data.recordings takes the place of a corpus. Leave out root and solos.")
        return [track for track in module.corpus_of(folder, self) if track.split in _SPLITS_OF_STAGE[stage]]

    def _setup_rooms_and_stems(self, tracks: list[corpus.Track], splits: tuple[str, ...]) -> list[cache.CachedTrack]:
        places = scoring_rooms(self.rirs, self.sample_rate, self._room_size(), self.cache_dir)
        self.measured = places if self.rirs else []
        if self.training_rirs and "train" in splits:
            self.measured = rooms.load_rooms(self.training_rirs, self.sample_rate)
        if not self.scenes:
            for room, group in product(self.measured, self.groups + self.extra_groups):
                room.check(len(group), len(group))
        cached = cache.cache_tracks(tracks, self.sample_rate, self.cache_dir)
        if self._rank()[0] == 0:
            cache.say_if_mixed_down(cached, "--data.images true")
        scored = [track for track in cached if track.split == splits[-1]]
        # Whether a hard mixture is solved depends on its room, so an adaptation is ranked in many.
        in_many_rooms = bool(self.recordings and self.simulated_rooms and not self.rirs and self.mics == 2)
        if in_many_rooms:
            places = simulation.held_out_rooms(
                min(self.simulated_rooms, N_HELD_OUT_ROOMS), self.sample_rate, self.cache_dir
            )
        self.mixtures[splits[-1]] = FixedMixtures(
            scored, self.groups, places, self.sample_rate, self.excerpt_seconds, self.mics, in_many_rooms
        )
        return cached

    def _room_size(self) -> int:
        return max(4, self.mics or 0, *map(len, self.groups + self.extra_groups))

    def train_dataloader(self) -> DataLoader[Any]:
        """With `overfit_batches`, every epoch has the same batches."""
        self.batches.batch_size = self.batch_size  # which Lightning's tuner changes
        if getattr(self.trainer, "overfit_batches", 0) > 0:
            return MixingLoader(Subset(self.batches, range(self.batches_per_epoch)), self.mixer, batch_size=None)
        return training_batches.numbered_batches(
            self.batches, self.mixer, lambda: self.batches_done, self.batches_per_epoch, self._n_workers()
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return self._split_across_ranks(self.mixtures["valid"])

    def test_dataloader(self) -> DataLoader[Any]:
        return self._split_across_ranks(self.mixtures["test"])

    def predict_dataloader(self) -> DataLoader[Any]:
        if not self.recordings:
            return self._split_across_ranks(self.mixtures["test"])
        require(self.recordings.is_dir(), f"{self.recordings}: no such folder of recordings. Check the path.")
        paths = audio.list_audio(self.recordings)
        require(paths, f"{self.recordings} holds no audio files. Check the path.")
        folders = naming.distinct([naming.name_of(path) for path in paths])
        items = [
            {"path": str(path), "name": name, "sources": self.playing}
            for path, name in zip(paths, folders, strict=True)
        ]
        return self._split_across_ranks(training_batches.dealt(items, list(map(_size_of, paths)), self._rank()[1]))

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer and self.trainer.training:
            self.batches_done += 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "batches_done": self.batches_done,
            "corpus": {name: of_file for name, (of_file, _) in self.digests.items()},
            "samples": {name: of_samples for name, (_, of_samples) in self.digests.items()},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not self.training_tracks:  # only training depends on the state
            return
        changed = self._changed_stems(state_dict["corpus"], state_dict["samples"])
        require(
            self.allow_changed_corpus or not changed,
            f"{len(changed)} training stems differ from the checkpoint's ({', '.join(changed[:3])}). "
            "Restore them, or go on with --data.allow_changed_corpus true.",
        )
        self.seed = self.batches.seed = state_dict["seed"]
        self.batches_done = state_dict["batches_done"]

    def _list_tracks(self, root: Path, splits: tuple[str, ...]) -> list[corpus.Track]:
        named = self._named()
        tracks = corpus.list_tracks(root, named, "valid" in splits, splits[0] if self.images else None)
        if not self.images and are_recorded(tracks, self.cache_dir):
            require(not self.solos, f"{root} has multichannel mixtures, which are used as they are. Leave out solos.")
            if self.scenes and self._rank()[0] == 0:
                log.warning(
                    "%s has multichannel mixtures, which are used as they are. data.scenes has no effect.", root
                )
            self.images, self.scenes = True, None
        tracks += [track for name, folder in self.solos.items() for track in list_solos(name, folder)]
        if "train" in splits and self.extra_roots:
            held_out = {path.resolve() for track in tracks if track.split != "train" for path in track.stems.values()}
            extra = chain.from_iterable(corpus.list_tracks(each, named, hold_out=False) for each in self.extra_roots)
            more = (track for track in extra if track.split == "train")
            tracks += [track for track in more if held_out.isdisjoint(map(Path.resolve, track.stems.values()))]
        tracks = [
            track
            for track in tracks
            if track.split in splits
            and not (track.split == "train" and any(fnmatchcase(track.name, p) for p in self.exclude))
        ]
        scored = [track for track in tracks if track.split == splits[-1]]
        corpus.check_scorable([] if self.images else scored, named)
        instruments = [name for name in self.sources if name != REST]
        if "train" in splits:
            check_sources(instruments, [track for track in tracks if track.split == "train"], root, "train")
        available = check_sources([] if self.groups or self.images else instruments, scored, root, splits[-1])
        if self.images:
            return tracks
        self.groups = self.groups or default_groups(instruments, available)
        require(self.groups, f"{root} has nothing to mix {self.sources[0]} with. Add another instrument's stems.")
        check_sources(chain(*self.groups), scored, root, splits[-1])
        if "train" in splits and self.multichannel and not self.scenes:
            check_sources(
                chain(*self.groups, *self.extra_groups), [t for t in tracks if t.split == "train"], root, "train"
            )
        return tracks

    def _training_batches(self) -> TrainingBatches:
        n_samples = round(self.segment_seconds * self.sample_rate)
        sampler = StemSampler(
            [] if self.images else self.training_tracks, n_samples, self.augmentation, self.sample_rate
        )
        common: dict[str, Any] = {"sampler": sampler, "batch_size": self.batch_size, "sources": self.sources}
        common |= {"seed": self.seed, "rank": self._rank()[0], "fresh_every": self.fresh_every}
        is_ready_made = cache.FIXED in self.digests
        if self.images:
            common["sources"] = [name for name in self.sources if name != REST]
            common |= {"rooms": TrainingRooms([], [], 0), "n_mics": self.mics if is_ready_made else None}
            return RecordedBatches(**common, multichannel=self.multichannel, tracks=self.training_tracks)
        device = self._device()
        memory = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 0
        common["is_resident"] = not is_ready_made and ResidentCorpus.n_bytes(sampler) < RESIDENT_SHARE * memory
        scenes = self.scenes if self.multichannel else None
        mixed = set(chain(*self.groups, *self.extra_groups)) if self.multichannel and not scenes else set()
        instruments = [name for name in self.sources if name != REST]
        require(scenes or REST not in self.sources, f"Only data.scenes can train {REST}. Leave it out of the sources.")
        for name in sorted({*instruments, *mixed}):
            require(name in sampler.sources, f"Every training stem of {name!r} is silent. Check the corpus.")
        if scenes:
            simulated = simulation.training_rooms(self.simulated_rooms, self.sample_rate, self.cache_dir)
        else:
            n_rooms = self.simulated_rooms if self.multichannel or self.augmentation.reverb else 0
            seeds = range(simulation.FIRST_TRAINING_SEED, simulation.FIRST_TRAINING_SEED + n_rooms)
            simulated = simulation.simulated_rooms(seeds, self.sample_rate, self._room_size(), self.cache_dir)
        common["rooms"] = TrainingRooms(simulated, self.measured, self.measured_share)
        if scenes:
            kits = load_kits(self.kits, self.sample_rate)
            instruments = sampler.sources if self.solos else instruments
            check_scenes(scenes, common["rooms"], kits, instruments)
            return SceneBatches(**common, instruments=instruments, scenes=scenes, kits=kits, featured=self.featured)
        if not self.multichannel:
            return SingleChannelBatches(**common)
        for name in self.sources:
            require(any(name in group for group in self.groups), f"No group has {name!r}, so it can't train. Add one.")
        return SceneBatches(
            **common, instruments=instruments, scenes=PLAIN, groups=self.groups, extra_groups=self.extra_groups
        )

    def _named(self) -> list[str]:
        return [*self.sources, *(name for group in self.groups + self.extra_groups for name in group)]

    def _changed_stems(self, files: dict[str, str | None], samples: dict[str, str]) -> list[str]:
        """A stem is the same if its file or its samples are, or if the checkpoint has no digest of it."""
        stems = self.digests
        same = {
            name
            for name in files.keys() & stems.keys()
            if files[name] in (None, stems[name][0]) or stems[name][1] == samples.get(name)
        }
        return sorted((files.keys() | stems.keys()) - same)

    def _rank(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def _n_workers(self) -> int:
        if self.num_workers is not None:
            return self.num_workers
        if self.trainer is None or self._device().type == "cpu":
            return 0
        return min(MOST_WORKERS, suggested_max_num_workers(self.trainer.num_devices))

    def _split_across_ranks(self, items: Any) -> DataLoader[Any]:
        return training_batches.split_across_ranks(items, *self._rank(), self._n_workers(), self._device())


def _size_of(recording: Path) -> int:
    """Its samples in all channels. A file that can't be read is reported when its turn comes."""
    try:
        file = audio.AudioFile(recording)
    except (InputError, OSError):
        return 0
    return file.n_samples * file.n_channels
