"""Close microphones' tracks in, the same tracks without their bleed out."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from lightning_posm.bss import STFT
from lightning_posm.errors import require
from lightning_posm.networks import names, storage
from lightning_posm.recording import Recording, survey_tracks
from lightning_posm.recording.limits import MAX_TRACKS
from lightning_posm.separator import cleaning, doubts
from lightning_posm.separator.quality import Hearing
from lightning_posm.separator.stages import Stages


class BleedRemover(Stages):
    """Takes the other players out of each track of a take. Build one with `pretrained`.

    Args:
        networks: One for each track, or None for a track that NMF models.
        players: A number for each track. Tracks that share one aren't cleaned of each other.
        tracks: The tracks' names, for notices.
        sample_rate: The rate that the networks and their `stft` are meant for.
    """

    def __init__(
        self,
        networks: Sequence[nn.Module | None],
        players: Sequence[int],
        tracks: Sequence[str],
        sample_rate: int = 8000,
        stft: STFT = STFT(),
    ) -> None:
        super().__init__()
        require(len(networks) == len(players) == len(tracks), "Give a network, a player and a name for each track.")
        require(len(tracks) <= MAX_TRACKS, f"{len(tracks)} tracks are over the limit of {MAX_TRACKS}. Give fewer.")
        require(len(set(players)) >= 2, "Bleed takes two or more players. For a second guitar, say guitar-2.")
        self.networks = nn.ModuleList(networks)  # type: ignore[arg-type]  # it does hold None
        self.players, self.tracks, self.sample_rate, self.stft = list(players), list(tracks), sample_rate, stft
        self.instruments = list(tracks)  # as they were given: `tracks` may be renamed

    @classmethod
    def pretrained(cls, tracks: Sequence[str | None], model: str | Path | None = None) -> "BleedRemover":
        """Clean with trained networks, which are frozen.

        Args:
            tracks: What each microphone is on, such as ["vocals", "drums", "drums", None]. Tracks with one name share
                a player. "guitar-2" is another player, and so is each "rest" or None.
            model: An exported folder or a checkpoint. By default, the bundled networks.
        """
        require(not isinstance(tracks, str), f"Give the tracks as a list, such as ['vocals', None], not {tracks!r}.")
        typed = names.clean([names.REST if track is None else track for track in tracks])
        loaded = storage.load_model(Path(model or storage.BUNDLED).expanduser(), typed)
        found = [names.instrument(name, loaded.networks) or name for name in typed]
        keys = [n if kind == names.REST else names.player(typed[n], kind) for n, kind in enumerate(found)]
        networks = [
            None if track is None else loaded.networks.get(kind) for track, kind in zip(tracks, found, strict=True)
        ]
        players, info = [keys.index(key) for key in keys], loaded.info
        return cls(networks, players, names.numbered(typed), info.sample_rate, info.stft).requires_grad_(False).eval()

    def forward(self, tracks: Tensor, sample_rate: int) -> Tensor:
        """(..., tracks, samples) -> the same shape: each track as its microphone heard its own player."""
        cleaned = [torch.cat(list(self._cleaned(item)), -1) for item in self._items(tracks, sample_rate)]
        return self._stacked(cleaned, tracks)

    def stream(
        self,
        recording: Recording,
        *,
        device: torch.device | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Iterator[Tensor]:
        """As `forward`, in blocks of time and bounded memory. After the last, a doubtful track gets a notice."""
        hearing = Hearing(self.instruments, recording.sample_rate, close=True)
        for block in self._cleaned(recording, device, progress):
            hearing.add(block)
            yield block
        self._tell(doubts.of_tracks(hearing.judgement(), self.tracks))

    def quality(self, tracks: Tensor, sample_rate: int) -> Tensor:
        """(..., tracks, samples) -> (..., tracks): an estimate of each cleaned track's SDR in dB, with no reference."""
        return self._estimated_sdr(tracks, sample_rate, self.instruments, close=True)

    def _cleaned(
        self,
        recording: Recording,
        device: torch.device | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Iterator[Tensor]:
        surveyed = survey_tracks(recording, self.players)
        self._tell(surveyed.notices)
        progress(0.1)

        plan = cleaning.Plan.make(surveyed, list(self.networks), self.players, self.sample_rate, self.stft)
        device = device or self._device(recording)
        fits = cleaning.fit(surveyed, plan, device)
        yield from self._counted(cleaning.render(surveyed, plan, fits, device), surveyed, progress)
