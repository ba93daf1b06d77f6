"""Close microphones' tracks in, the same tracks without their bleed out."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from lightning_posm import names
from lightning_posm.audio.blocks import Queue
from lightning_posm.bss import STFT, PoSMIDLMA
from lightning_posm.bss.sources.close_tracks import BLIND_ALPHA, CloseTracks
from lightning_posm.bss.spatial import CloseMicrophones
from lightning_posm.errors import require
from lightning_posm.networks import FullBandNetwork
from lightning_posm.quality import QualityEstimate, QualityEstimator, notices
from lightning_posm.recording import Recording, Survey, survey_tracks
from lightning_posm.recording.limits import MAX_TRACKS
from lightning_posm.separator.filters.bleed import BleedFilters, BleedPlan
from lightning_posm.separator.full_band import FullBandStage
from lightning_posm.separator.line_up import Role, roles_of, with_twins
from lightning_posm.separator.pipeline import Pipeline, Progress
from lightning_posm.weights import storage

N_UPDATES = 3  # of the networks


def close_separator(
    networks: Sequence[nn.Module | None], players: Sequence[int], n_outer: int = N_UPDATES, twins: Collection[int] = ()
) -> PoSMIDLMA:
    """Algorithm 1 for close microphones. Gradients go through one network update at a time."""
    source_model = CloseTracks([BLIND_ALPHA if network is None else 0.0 for network in networks])
    spatial_model = CloseMicrophones(players, twins)
    return PoSMIDLMA(
        networks, n_outer=n_outer, n_inner=1, backprop_outer=1, source_model=source_model, spatial_model=spatial_model
    )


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
    """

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
    ) -> None:
        super().__init__()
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
        self.full_band, self.refines = full_band, refines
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
        post_filter: float = 1.0,
    ) -> "BleedRemover":
        """Clean with trained networks, which are frozen.

        Args:
            tracks: What each microphone is on, such as ["vocals", "drums", "drums", None]. Tracks with one name share
                a player. "guitar-2" is another player, and so is each "rest" or None.
                A "room" and a direct input, such as "bass di", come back unchanged.
            model: An exported folder, a checkpoint, "hdemucs" or a `Model`. By default, a bundled one.
            split_kit: Also clean the "kick", "snare", "hihat" and "tom" tracks of the kit's other drums. The "overhead"
                tracks keep the whole kit. A kit with nobody beside it is always split.
            amount: The share of its bleed that each track loses, from 0 to 1.
            keep: Names or positions of tracks that help to clean the others, and come back unchanged.
            post_filter: 0 gives the result of the fixed filters alone, with no masks. Any other value is on.
        """
        require(not isinstance(tracks, str), f"Give the tracks as a list, such as ['vocals', None], not {tracks!r}.")
        typed = names.clean([names.REST if track is None else track for track in tracks])
        rooms = [track.is_room for track in names.read_tracks(typed, ())]
        loaded = storage.choose_model(model, [name for name, is_room in zip(typed, rooms, strict=True) if not is_room])
        for each in keep:
            require(
                each in range(len(typed)) or str(each).lower() in typed,
                f"keep has {each!r}, which is none of the tracks.",
            )
        kept = {*keep, *(str(each).lower() for each in keep if isinstance(each, str))}
        roles = roles_of(
            [track and name for track, name in zip(tracks, typed, strict=True)], loaded.networks, split_kit
        )
        roles = [replace(role, is_kept=True) if {n, typed[n]} & kept else role for n, role in enumerate(roles)]
        remover = cls(
            [loaded.networks.get(role.instrument or "") for role in roles],
            [role.player for role in roles],
            names.numbered(typed),
            loaded.info.sample_rate,
            loaded.info.stft,
            full_band=loaded.full_band,
            refines=post_filter != 0,
            roles=roles,
            amount=amount,
        )
        return remover.use_estimator_of(loaded).requires_grad_(False).eval()

    def forward(self, tracks: Tensor, sample_rate: int) -> Tensor:
        """(..., tracks, samples) -> the same shape: each track as its microphone heard its own player."""
        surveys = [self.survey(item) for item in self._items(tracks, sample_rate)]
        results = self._run_whole(surveys, [self.plan(each) for each in surveys])
        cleaned = [next(self._with_untouched(each, [result[0]])) for each, result in zip(surveys, results, strict=True)]
        return self._stacked(cleaned, tracks)

    def stream(
        self,
        recording: Recording | Survey,
        *,
        device: torch.device | None = None,
        progress: Progress = lambda share: None,
    ) -> Iterator[Tensor]:
        """As `forward`, in blocks of time and bounded memory. The filters are fitted before this returns."""
        surveyed = recording if isinstance(recording, Survey) else self.survey(recording)
        blocks = self._run(surveyed, self.plan(surveyed), device, progress)
        return self._with_untouched(surveyed, (block[0] for block in blocks))

    def survey(self, recording: Recording, channels: Sequence[int] | None = None) -> Survey:
        """Read a take through, and refuse it or find which of its `channels` can be cleaned."""
        unused = [n for n, role in enumerate(self.roles) if not role.is_used]
        return survey_tracks(recording, self.players, channels, unused)

    def plan(self, surveyed: Survey) -> BleedPlan:
        """How a surveyed take is to be cleaned."""
        main, rate = surveyed.main, surveyed.recording.sample_rate
        networks = [self.networks[n] for n in main]
        roles = with_twins([self.roles[n] for n in main], [(main.index(a), main.index(b)) for a, b in surveyed.twins])
        players = [role.player for role in roles]
        sources = [role.drum or role.instrument for role in roles]
        kit = [n for n, role in enumerate(roles) if role.drum]
        return BleedPlan(
            stft=self.stft,
            ratio=rate / self.sample_rate,
            long_window=True,
            core=close_separator(networks, players, twins=[n for n, role in enumerate(roles) if role.is_twin]),
            filters=BleedFilters,
            main=main,
            ref_mic=main[0],
            mics=main[:1],
            kinds=main,
            full_band=FullBandStage(self.full_band, sources, rate) if self.full_band else None,
            refines=self.refines,
            players=players,
            alphas=[BLIND_ALPHA if network is None else 0.0 for network in networks],
            amounts=[self.amounts[n] for n in main],
            retained=[kit if role.drum == names.CYMBALS else [] for role in roles],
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

    def _estimator(self, recording: Recording) -> QualityEstimator:
        named = ["drums" if role.drum else role.instrument for role in self.roles]
        return self.make_estimator(named, recording.sample_rate, recording.n_samples, close=True)

    def _warnings(self, estimate: QualityEstimate, survey: Survey) -> Iterable[str]:
        return notices.of_tracks(
            estimate, self.tracks, [n for n, role in enumerate(self.roles) if self.amounts[n] and not role.drum]
        )
