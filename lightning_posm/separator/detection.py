"""Finding out by their sound which instruments play in a recording, or what close microphones are on."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from lightning_posm import names
from lightning_posm.bss.stft import at_rate
from lightning_posm.bss.tensors import power
from lightning_posm.errors import require
from lightning_posm.networks import QualityNetwork
from lightning_posm.networks.naming import SAMPLE_RATE as NAMING_RATE
from lightning_posm.networks.naming import naming_input
from lightning_posm.recording import Recording, Survey
from lightning_posm.recording.choosing import MAX_USED_CHANNELS
from lightning_posm.separator.filters.plan import Plan
from lightning_posm.separator.filters.turns import places_in
from lightning_posm.separator.movement import direction_likeness
from lightning_posm.separator.quality import QualityEstimate, QualityEstimator, decibels
from lightning_posm.weights import Model, storage

LISTENING_SECONDS = 24
# A stem holds a player if for a moment it is `LOUD` against the others, in dB. If it has `OWN_CHANCE` of holding the
# instrument of its name, `FAINT` is enough.
LOUD, FAINT, OWN_CHANCE, MOMENT_SECONDS = -5.0, -9.0, 0.4, 2
QUIET_MOMENT = 0.03  # The other stems count as having at least this share of the mean power.
LEAST_SDR = 2.0  # A stem whose estimated SDR in dB is no higher holds only what has leaked from the players.
MOST_AT_ONCE, LOUD_TALKER = 5, -9.0  # Talkers who speak at once: their number, and each one's dB above the others.
COUNTING_UPDATES = 6
ONE_PLACE = 0.25  # the likeness of two stems' directions from which they are of one player
# The odds that a stem holds another instrument than the one that it was separated as.
ALIKE_ODDS, UNLIKE_ODDS = 0.7, 0.2
LEAST_CHANCE = 0.01
TALK = 0.3  # the chance of speech from which a recording is a conversation
GLIMPSE_SECONDS, ONLY_THE_KIT = 3, 0.7  # An idle microphone has this chance of being drums in every such stretch.
SURE = 0.9  # the chance from which a close track's instrument is taken as it is heard, with its bleed

Separate = Callable[[Tensor, list[str]], Tensor]  # from an excerpt and names to their stems


def candidates_of(model: Model) -> list[str]:
    """The model's sources that its estimator can tell apart."""
    estimator = storage.estimator_of(model)
    candidates = [name for name in model.networks if estimator and name in estimator.instruments]
    candidates *= 2 if candidates == [names.SPEECH] else 1
    require(len(candidates) > 1, "This model has no estimator that tells its sources by their sound. Say what plays.")
    return candidates


def instruments_in(surveyed: Survey, model: Model, separate: Separate, device: torch.device) -> list[str]:
    """Separate an excerpt with the model's usual names, and see which of their stems hold a player.

    A conversation gets the one name `speech`.
    """
    info, rate, candidates = model.info, surveyed.recording.sample_rate, candidates_of(model)
    excerpt = surveyed.excerpt(LISTENING_SECONDS).to(device)
    network = storage.estimator_of(model)
    assert network
    knows_talk = names.instrument(names.SPEECH, model.names) and info.full_rank
    if set(candidates) == {names.SPEECH} or (knows_talk and is_talk(excerpt[surveyed.ref_mic, None], rate, network)):
        return [names.SPEECH]
    tried = candidates[: min(info.tuning.n_usual_sources or MAX_USED_CHANNELS, MAX_USED_CHANNELS)]
    if info.full_rank:
        excerpt = excerpt[surveyed.main]
    else:
        tried = candidates[: len(excerpt)]

    def estimate(stems: Tensor, sources: list[str]) -> QualityEstimate:
        return _estimate(model, [stems], sources, rate)

    def chance_of_the_second(pair: list[str], stems: Tensor) -> float:
        found = estimate(stems, pair)
        return float(found.chances[1, found.known.index(pair[1])])

    stems, stft = separate(excerpt, tried), at_rate(info.stft, rate / info.sample_rate)
    if knows_talk and is_talk(stems, rate, network):  # Reverberation and overlaps have hidden it from the first try.
        return [names.SPEECH]
    likeness = direction_likeness(stft(excerpt[[0, -1]])[:, : info.stft.n_bins], stft(stems)[:, : info.stft.n_bins])
    players = players_among(estimate(stems, tried), likeness, peak_levels(stems, rate))
    called = [tried[parts[0]] for parts in players]
    if len(players) > 1:
        stems = torch.stack([stems[parts].sum(0) for parts in players])
    else:  # A quiet player is lost among many names. So try each in a pair, and see whose stem sounds like its name.
        pairs = [[called[0], name] for name in tried if name != called[0]]
        results = ((pair, separate(excerpt, pair)) for pair in pairs)
        called, stems = max(results, key=lambda result: chance_of_the_second(*result))
    return names_of(estimate(stems, called), candidates)


def count_talkers(surveyed: Survey, plan_for: Callable[[Survey, int], Plan], device: torch.device) -> int:
    """Talkers who take turns are counted by their places alone. Others are separated with too many names first.

    Args:
        plan_for: Gives the plan for so many talkers.
    """
    found, take_turns = places_in(surveyed)
    if take_turns:
        return len(found.covariances)
    n_tried = max(len(found.covariances), MOST_AT_ONCE)
    plan = plan_for(replace(surveyed, talkers=places_in(surveyed, n_tried)[0]), n_tried)
    plan = replace(plan, core=plan.core.replace(n_outer=COUNTING_UPDATES))
    attempt = plan.attempts([surveyed.excerpt(LISTENING_SECONDS).to(device)])[0]
    x, stems = (each[:, : each.shape[1] // 2] for each in (attempt.x, attempt.last.stems()[0]))
    energy = power(stems).sum((1, 2))
    is_loud = decibels(energy, energy.sum() - energy) > LOUD_TALKER
    return max(2, len(by_place(energy, direction_likeness(x, stems), is_loud.tolist())))


def by_place(energy: Tensor, likeness: Tensor, is_loud: Sequence[bool]) -> list[list[int]]:
    """The stems of a separation with too many names, grouped by player. The loudest comes first.

    A name that nobody plays gets a faint stem, or a part of one player, which the `likeness` of their directions shows.
    """
    players: list[list[int]] = []
    for n in energy.argsort(descending=True).tolist():
        owners = [parts for parts in players if likeness[n, parts[0]] >= ONE_PLACE]
        if owners:
            max(owners, key=lambda parts: float(likeness[n, parts[0]])).append(n)
        elif not players or is_loud[n]:
            players.append([n])
    return players


def is_talk(stems: Tensor, sample_rate: int, network: QualityNetwork) -> bool:
    """Whether most of the power of `stems`, or of one microphone, sounds like speech."""
    estimator = QualityEstimator([names.REST] * len(stems), sample_rate, close=len(stems) == 1, network=network)
    estimator.add(stems)
    found = estimator.result()
    if names.SPEECH not in found.known:
        return False
    return bool(found.chances[:, found.known.index(names.SPEECH)] @ found.energy > TALK * found.energy.sum())


@torch.no_grad()
def are_drums_throughout(tracks: Tensor, network: QualityNetwork) -> list[bool]:
    """For each of `tracks` at the naming network's rate, whether no few seconds of it sound like anything else."""
    if "drums" not in network.instruments:
        return [False] * len(tracks)
    tracks, chances = tracks.to(network.position), []
    for part in tracks.tensor_split(max(1, tracks.shape[-1] // (GLIMPSE_SECONDS * NAMING_RATE)), -1):
        logits = network.naming(naming_input(part, NAMING_RATE, torch.ones(len(part)), close=True))
        chances.append(logits.softmax(1)[:, network.instruments.index("drums")])
    return (torch.stack(chances).amin(0) > ONLY_THE_KIT).tolist()


def peak_levels(stems: Tensor, sample_rate: int) -> Tensor:
    """Each stem's level above the others in dB, at the moment when it is highest. A player may come in late."""
    size = min(MOMENT_SECONDS * sample_rate, stems.shape[-1])
    powers = avg_pool1d(stems.square(), size, size // 4 + 1)
    return decibels(powers, powers.sum(0) - powers + QUIET_MOMENT * powers.sum(0).mean()).amax(1).cpu()


def players_among(estimate: QualityEstimate, likeness: Tensor, levels: Tensor) -> list[list[int]]:
    """`by_place` for instruments, whose sound tells more than the `likeness` of their directions alone.

    A stem that sounds like its own name is no part of an unlike instrument. One that is misnamed belongs with another
    that sounds the same, even if the player has moved.
    """
    likeness, is_loud = likeness.clone(), []
    for n, name in enumerate(map(str, estimate.named)):
        is_sure = estimate.chances[n, estimate.known.index(name)] > OWN_CHANCE and levels[n] > FAINT
        is_loud.append(bool(is_sure or (levels[n] > LOUD and estimate.purity[n] > LEAST_SDR)))
        for k, other in enumerate(map(str, estimate.named)):
            if estimate.likeliest(n) == estimate.likeliest(k) and (estimate.is_misnamed(n) or estimate.is_misnamed(k)):
                likeness[n, k] += 1 + ONE_PLACE
            elif is_sure and not names.alike(name, other):
                likeness[n, k] = -1
    return by_place(estimate.energy, likeness, is_loud)


def names_of(estimate: QualityEstimate, candidates: Sequence[str]) -> list[str]:
    """A different one of the `candidates` for each stem, by its sound and by the name that it was separated with.

    No stem is renamed `other`, which says less: most of a corpus's `other` stems are guitars and keyboards.
    """
    from scipy.optimize import linear_sum_assignment  # which takes a while to load

    def odds(called: str | None, name: str) -> float:
        return 1 if name == called else ALIKE_ODDS if names.alike(called or "", name) else UNLIKE_ODDS

    candidates = [name for name in candidates if name != names.OTHER or name in estimate.named]
    chances = estimate.chances[:, [estimate.known.index(name) for name in candidates]] + LEAST_CHANCE
    priors = chances.new_tensor([[odds(called, name) for name in candidates] for called in estimate.named])
    _, chosen = linear_sum_assignment((chances * priors).log().numpy(), maximize=True)
    return [candidates[index] for index in sorted(chosen)]


@torch.no_grad()
def instruments_of_tracks(
    recording: Recording,
    channels: Sequence[int],
    unnamed: Sequence[int],
    model: Model,
    clean: Callable[[list[str | None]], tuple[Iterable[Tensor], int] | None],
) -> list[str | None]:
    """The instrument that each `unnamed` one of a take's `channels` sounds like, where that is clear.

    Bleed makes many tracks sound like drums. So those that leave a doubt are heard again after a first cleaning.

    Args:
        clean: Gives blocks of the cleaned tracks and their rate for the tracks' names, or None if that fails.
    """
    if storage.estimator_of(model) is None:
        return [None] * len(unnamed)
    anything, wanted = [names.REST] * len(channels), [channels.index(channel) for channel in unnamed]
    blocks = (block[list(channels)].nan_to_num(0, 0, 0) for block in recording.blocks())
    raw = cleaned = _estimate(model, blocks, anything, recording.sample_rate, recording.n_samples, close=True)
    is_sure = (raw.chances.amax(1) > SURE) | (raw.energy == 0)
    if not is_sure[wanted].all():
        kit = names.instrument("drums", model.networks)
        tracks = [kit if is_sure[n] and raw.likeliest(n) == kit else None for n in range(len(channels))]
        if result := clean(tracks):
            cleaned = _estimate(model, result[0], anything, result[1], close=True)
    estimates = [raw if is_sure[n] else cleaned for n in wanted]
    return [
        names.instrument(each.likeliest(n), model.names) if each.energy[n] and each.is_clear(n) else None
        for n, each in zip(wanted, estimates, strict=True)
    ]


def _estimate(
    model: Model, blocks: Iterable[Tensor], sources: list[str], rate: int, n_samples: int = 0, close: bool = False
) -> QualityEstimate:
    estimator = QualityEstimator(sources, rate, n_samples, close, storage.estimator_of(model))
    for block in blocks:
        estimator.add(block)
    return estimator.result()
