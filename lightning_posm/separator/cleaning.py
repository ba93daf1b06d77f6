"""The fit and render stages for close microphones."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from lightning_posm.bss import STFT, bleed, evidence, movement
from lightning_posm.bss.joint import HeardClosely
from lightning_posm.recording import Survey
from lightning_posm.separator import fitting, joining, rendering
from lightning_posm.separator.sections import Search, Section
from lightning_posm.separator.transforms import Transforms

N_UPDATES = 3  # of the networks
ALPHA = 0.0  # beside a network, in the last fit
FULL_EXCERPT_TRACKS = 6  # more tracks get a shorter excerpt
HUSH_STEPS = 8  # in a frame


@dataclass(frozen=True)
class Plan(Transforms):
    """How one take is to be cleaned. `players` and `networks` are those of the `main` tracks."""

    main: list[int]
    players: list[int]
    networks: list[nn.Module | None]

    @classmethod
    def make(
        cls, survey: Survey, networks: Sequence[nn.Module | None], players: Sequence[int], sample_rate: int, stft: STFT
    ) -> "Plan":
        main, ratio = survey.main, survey.recording.sample_rate / sample_rate
        return cls(stft, ratio, True, main, [players[n] for n in main], [networks[n] for n in main])


@dataclass(frozen=True)
class Draft:
    """An excerpt of the main tracks at the recording's rate, and the networks' band before and after cleaning."""

    plan: Plan
    excerpt: Tensor
    x: Tensor
    y: Tensor

    @classmethod
    def make(cls, plan: Plan, excerpt: Tensor) -> "Draft":
        excerpt = excerpt[plan.main]
        x = plan.own_band(excerpt)
        y = deque(islice(bleed.iterate(x, plan.players, plan.networks), N_UPDATES), 1).pop().after
        deviation = HeardClosely(y[None], x[None], plan.players).estimate(plan.networks, context=True).deviation[0]
        return cls(plan, excerpt, x, y * (deviation / (y.abs() + 1e-20)).clamp(max=1))

    def votes(self) -> movement.Votes:
        return movement.votes_of_tracks(self.x.detach(), self.y.detach(), self.plan.players)


def fit(survey: Survey, plan: Plan, device: torch.device | None = None) -> Iterator[Section[Tensor]]:
    """For each section of the take, matrices (tracks, tracks, bins) that give the bleed in its main tracks."""
    seconds = fitting.excerpt_seconds(survey, plan, min(1, FULL_EXCERPT_TRACKS / len(plan.main)))
    for section in Search(survey, seconds, plan.hop, lambda part: Draft.make(plan, part.to(device))).sections():
        demixing = torch.cat(list(_bands(section.fit)))
        heard = torch.eye(len(plan.main), device=demixing.device) - demixing
        yield Section(section.start, section.stop, heard.movedim(0, -1).contiguous())


def _bands(draft: Draft) -> Iterator[Tensor]:
    """Each band's filters in a longer window, which holds more of the room."""
    plan, long = draft.plan, draft.plan.filter_stft
    own_band, *upper_bands = plan.analyse(draft.excerpt, long, every := fitting.thinning(draft.x.shape[-1]))
    alphas = [bleed.BLIND_ALPHA if network is None else ALPHA for network in plan.networks]
    yield bleed.refit(own_band, plan.players, long(plan.stft.inverse(draft.y)).abs(), alphas).to(own_band.dtype)

    before, after = (evidence.power(each[:, each.shape[1] // 2 :]).sum(1, keepdim=True) for each in (draft.x, draft.y))
    own_share = (after / (before + 1e-3 * before.mean(-1, keepdim=True) + 1e-20)).clamp(1e-2, 1).sqrt()[..., ::every]
    for band in upper_bands:
        demixing, y = None, band
        for _ in range(2):
            deviation = evidence.where_loudest(y, plan.players) * (own_share if demixing is None else 1)
            demixing = bleed.refit(band, plan.players, deviation, [bleed.BLIND_ALPHA] * len(band), demixing)
            y = bleed.apply(demixing, band)
        assert demixing is not None
        yield demixing.to(band.dtype)


def render(
    survey: Survey, plan: Plan, fits: Iterable[Section[Tensor]], device: torch.device | None
) -> Iterator[Tensor]:
    """Blocks of all tracks at their own levels. Only the bleed is computed, so a track without any stays as it is."""
    assert survey.gains is not None
    size, margin = rendering.block_sizes(survey, plan)
    for block, heard in joining.by_sections(survey, fits, partial(_bleed, plan), (size, margin), device):
        block = block.index_add(0, torch.tensor(plan.main, device=block.device), heard, alpha=-1)
        yield block / survey.gains.to(block) + survey.offset.to(block)


def _bleed(plan: Plan, waveform: Tensor, matrices: Tensor) -> Tensor:
    heard, _ = plan.filtered(tracks := waveform[plan.main], matrices)
    return heard * _hush(tracks, heard, max(1, plan.hop // HUSH_STEPS))


def _hush(tracks: Tensor, heard: Tensor, step: int) -> Tensor:
    """Gains that keep the bleed below twice the track. Where a track is muted or cut, it would be put in, not out."""
    n_samples = tracks.shape[-1]
    own, other = (avg_pool1d(each.detach().square(), step, ceil_mode=True) for each in (tracks, heard))
    gains = (4 * own / (other + 1e-30)).clamp(max=1).sqrt()
    edges = -max_pool1d(-pad(gains[None], (1, 1), mode="replicate"), 2, 1)[0]
    ramp = torch.arange(step, device=tracks.device) / step
    return torch.lerp(edges[:, :-1, None], edges[:, 1:, None], ramp.to(edges.dtype)).flatten(1)[:, :n_samples]
