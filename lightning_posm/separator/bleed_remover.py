"""Close microphones' tracks in, the same tracks without their bleed out."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from lightning_posm import names
from lightning_posm.audio.blocks import Queue
from lightning_posm.bss import STFT, Settings
from lightning_posm.errors import require
from lightning_posm.networks import FullBandNetwork, QualityNetwork
from lightning_posm.networks.naming import SAMPLE_RATE as NAMING_RATE
from lightning_posm.recording import CloseTracks, Recording, Survey, survey
from lightning_posm.recording.choosing import MAX_TRACKS
from lightning_posm.recording.overhearing import LISTENING_SECONDS
from lightning_posm.recording.surveying import NO_PLAYER
from lightning_posm.recording.timeline import Signal
from lightning_posm.separator import detection
from lightning_posm.separator.filters.bleed import BleedPlan, close_separator
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.masking import FullBandStage
from lightning_posm.separator.pipeline import Pipeline, Progress
from lightning_posm.separator.quality import QualityEstimate, QualityEstimator, notices_of_tracks
from lightning_posm.separator.roles import Role, roles_of, with_second_tracks
from lightning_posm.weights import Tuning, storage


class BleedRemover(Pipeline):
    """Takes the other players out of each track of a take. Build one with `pretrained`.

    Args:
        networks: One for each track, or None for a track that NMF models.
        players: A number for each track. Tracks that share one aren't cleaned of each other.
        tracks: The tracks' names, for notices.
        sample_rate: The rate that the networks and their `stft` are meant for.
        full_band: The short-window network, which guides the filters.
        refines: Let that network mask the result too.
        roles: Take the place of `players`, and say more: which drum a track is on, and whether it is used or kept.
        amount: The share of its bleed that each track loses, from 0 to 1.
        tuning: The numbers that were chosen for these networks.
        estimator: The network that judges the cleaned tracks.
        known_names: The names that a notice may advise.
    """

    has_close_tracks = True

    def __init__(
        self,
        networks: Sequence[nn.Module | None],
        players: Sequence[int],
        tracks: Sequence[str],
        sample_rate: int = 8000,
        stft: STFT = STFT(),
        full_band: FullBandNetwork | None = None,
        refines: bool = True,
        roles: Sequence[Role] | None = None,
        amount: float = 1.0,
        *,
        tuning: Tuning = Tuning(),
        estimator: QualityNetwork | None = None,
        known_names: Sequence[str] = (),
    ) -> None:
        super().__init__(estimator, known_names)
        require(len(networks) == len(players) == len(tracks), "Give a network, a player and a name for each track.")
        require(len(tracks) <= MAX_TRACKS, f"{len(tracks)} tracks are over the limit of {MAX_TRACKS}. Give fewer.")
        require(0 <= amount <= 1, f"amount must be from 0 to 1, not {amount}.")
        self.roles = list(
            roles or (Role(getattr(each, "name", None), player) for each, player in zip(networks, players, strict=True))
        )
        require(
            len({role.player for role in self.roles if role.is_used}) >= 2,
            "Bleed takes two or more players. For a second guitar, say guitar-2, and for a kit, kick, snare and so on.",
        )
        self.networks = nn.ModuleList(networks)  # type: ignore[arg-type]  # it does hold None
        self.players, self.tracks, self.sample_rate, self.stft = list(players), list(tracks), sample_rate, stft
        self.full_band, self.refines, self.tuning = full_band, refines, tuning
        self.amounts = [0.0 if role.is_kept else amount for role in self.roles]

    @classmethod
    def pretrained(
        cls,
        tracks: Sequence[str | None],
        model: str | Path | storage.Model | None = None,
        *,
        split_kit: bool = False,
        amount: float = 1.0,
        keep: Collection[str | int] = (),
        post_filter: float | None = None,
        trust_code: bool = False,
    ) -> "BleedRemover":
        """Clean with trained networks, which are frozen.

        Args:
            tracks: What each microphone is on, such as ["vocals", "drums", "drums", None]. Tracks with one name share
                a player. "guitar-2" is another player, and so is each talker, and each "rest" or None.
                A "room", a "click" and a direct input, such as "bass di", come back unchanged.
            model: An exported folder, a checkpoint, "owner/name" on the Hugging Face hub, "hdemucs" or a `Model`. By
                default, a bundled one.
            split_kit: Also clean the "kick", "snare", "hihat" and "tom" tracks of the kit's other drums. The "overhead"
                tracks keep the whole kit. A kit with nobody beside it is always split.
            amount: The share of its bleed that each track loses, from 0 to 1.
            keep: Names or positions of tracks that help to clean the others, and come back unchanged. "drums"
                keeps the kick and the snare too.
            post_filter: 0 gives the result of the fixed filters alone, with no masks. By default, the model's own.
            trust_code: Import the modules of any classes that the model's files name, which runs their code.
        """
        require(not isinstance(tracks, str), f"Give the tracks as a list, such as ['vocals', None], not {tracks!r}.")
        typed = names.clean([names.REST if track is None else track for track in tracks])
        read = zip(typed, names.read_tracks(typed, ()), strict=True)
        played = [name for name, track in read if track.has_a_player]
        loaded = storage.choose_model(model, played, trust_code).for_sources(played)
        kept = set()
        for each in keep:
            found = [each] if isinstance(each, int) else tracks_called(each, typed)
            require(found and found[0] in range(len(typed)), f"keep has {each!r}, which is none of the tracks.")
            kept |= set(found)
        roles = roles_of(
            [track and name for track, name in zip(tracks, typed, strict=True)], loaded.networks, split_kit
        )
        roles = [replace(role, is_kept=True) if n in kept else role for n, role in enumerate(roles)]
        info = loaded.info
        return cls(
            [loaded.networks.get(role.instrument or "") for role in roles],
            [role.player for role in roles],
            names.numbered(typed),
            info.sample_rate,
            info.stft,
            full_band=loaded.full_band,
            refines=(info.separation.post_filter if post_filter is None else post_filter) != 0,
            roles=roles,
            amount=amount,
            tuning=info.tuning_for_close_tracks,
            estimator=storage.estimator_of(loaded),
            known_names=loaded.names,
        ).eval()

    def forward(self, tracks: Tensor, sample_rate: int) -> Tensor:
        """(..., tracks, samples) -> the same shape: each track as its microphone heard its own player."""
        surveys = [self.survey(item) for item in self._items(tracks, sample_rate)]
        return self._stacked([torch.cat(list(self.stream(fit)), -1) for fit in self.fit_batch(surveys)], tracks)

    def fit(self, recording: Signal | Recording | Survey, *, device: torch.device | None = None) -> Fit:
        """Learn the filters of an `AudioFile`, a `Recording`, or the result of its `survey`. `render` applies them."""
        return self._fit(recording if isinstance(recording, Survey) else self.survey(recording), device=device)

    def stream(
        self,
        recording: Signal | Recording | Survey | Fit,
        *,
        device: torch.device | None = None,
        progress: Progress = lambda share: None,
    ) -> Iterator[Tensor]:
        """Give what `forward` does in blocks of time and in bounded memory. The filters are fitted before this returns.

        Args:
            recording: All that `fit` takes, or what it has returned.
        """
        fit = recording if isinstance(recording, Fit) else self.fit(recording, device=device)
        return self._with_untouched(fit.survey, (block[0] for block in self._render(fit, device, progress)))

    def survey(self, recording: Signal | Recording, channels: Sequence[int] | None = None) -> Survey:
        """Read a take through, and refuse it or find which of its `channels` can be cleaned."""
        unused = [n for n, role in enumerate(self.roles) if not role.is_used]
        surveyed = survey(recording, CloseTracks(self.players, unused, self._instruments), channels)
        idle = self._idle_beside_a_kit(surveyed)
        return surveyed.without(idle, (f"Channel {surveyed.channels[track]} {NO_PLAYER}" for track in idle))

    def _idle_beside_a_kit(self, surveyed: Survey) -> list[int]:
        """A kit is too wide for other tracks to explain. So a track that only ever sounds like it has no player."""
        by_track = {track: self._instruments[track] for track in surveyed.main if not self.roles[track].is_kept}
        named = [track for track, name in by_track.items() if name not in (None, names.REST, "drums")]
        if not (self.estimator and named and "drums" in by_track.values()):
            return []
        is_kit = detection.are_drums_throughout(surveyed.excerpt_at(NAMING_RATE, LISTENING_SECONDS), self.estimator)
        idle = [track for track in named if is_kit[surveyed.main.index(track)]]
        return idle if len({self.players[track] for track in surveyed.main if track not in idle}) > 1 else []

    def plan(self, surveyed: Survey, images: bool = False) -> BleedPlan:
        """The delayed copy of a track whose sound comes late is one more track of its player, and isn't cleaned."""
        rate, rows, n_tracks = surveyed.recording.sample_rate, surveyed.rows, len(surveyed.channels)
        main = [*surveyed.main, *range(n_tracks, len(rows))]
        pairs = [(main.index(first), main.index(second)) for first, second in (*surveyed.same_sound, *surveyed.doubles)]
        roles = with_second_tracks([self.roles[n] for n in surveyed.main], pairs)
        roles += [roles[main.index(track)] for track in rows[n_tracks:]]
        players, left_out = [role.player for role in roles], [n for n, role in enumerate(roles) if role.is_second]
        sources, kit = [role.source for role in roles], [n for n, role in enumerate(roles) if role.drum]
        n_updates = self.tuning.close_updates or Settings.n_outer
        return BleedPlan(
            stft=self.stft,
            ratio=rate / self.sample_rate,
            long_window=True,
            core=close_separator([self.networks[rows[n]] for n in main], players, n_updates, left_out),
            tuning=self.tuning,
            sample_rate=rate,
            main=main,
            ref_mic=main[0],
            mics=main[:1],
            kinds=main,
            full_band=FullBandStage(self.full_band, sources, rate, self.tuning) if self.full_band else None,
            refines=self.refines,
            players=players,
            left_out=left_out,
            amounts=[self.amounts[n] if n < n_tracks else 0.0 for n in main],
            retained=[kit if role.keeps_the_kit else [] for role in roles],
            are_talkers=set(sources) == {names.SPEECH},
        )

    def _with_untouched(self, surveyed: Survey, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """The tracks that aren't cleaned are copied from the recording, so that they come back bit for bit."""
        is_cleaned = [n in surveyed.main and amount > 0 for n, amount in enumerate(self.amounts)]
        original = Queue(surveyed.recording.blocks(), surveyed.recording.n_channels)
        for block in blocks:
            if not all(is_cleaned):
                before = original.take(block.shape[-1])[surveyed.channels].to(block)
                block = block.where(torch.tensor(is_cleaned, device=block.device)[:, None], before)
            yield block

    @property
    def _names(self) -> list[str]:
        return list(self.tracks)

    @property
    def _instruments(self) -> list[str | None]:
        return ["drums" if role.drum else role.instrument for role in self.roles]

    def _estimator(self, sample_rate: int, n_samples: int) -> QualityEstimator:
        sources = [role.source for role in self.roles]
        return QualityEstimator(sources, sample_rate, n_samples, close=True, network=self.estimator)

    def _notices(self, estimate: QualityEstimate, fit: Fit) -> Iterable[str]:
        cleaned = [n for n in fit.survey.main if self.amounts[n] and not self.roles[n].drum]
        return notices_of_tracks(estimate, self.tracks, cleaned, self.known_names)


def tracks_called(name: str, tracks: Sequence[str]) -> list[int]:
    """The positions of the tracks that have this very name, or that it may mean."""
    same = {n for n, track in enumerate(tracks) if track.casefold() == name.casefold()}
    return sorted(same | set(names.meant_by(name, tracks)))
