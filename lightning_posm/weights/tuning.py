"""The numbers that were chosen for particular weights, and are stored with them."""

from dataclasses import dataclass, fields

from lightning_posm.errors import require

MOST_UPDATES = 500


@dataclass(frozen=True)
class Tuning:
    """How `Separator` and `BleedRemover` get the most out of one model's networks. The defaults change nothing.

    Args:
        updates_per_source: With a demixing matrix, so many more network updates for each source beyond two.
        early_frames: Of an excerpt that has at least twice as many frames, the networks hear only about this many until
            their last updates. That saves time.
        block_updates: Network updates for each block of a long take, where the filters change with every frame. By
            default, as many as in the fit.
        misplaced_share: With `alpha="auto"`, two players of one name are separated again with their bins put in order,
            if that moves over this share of the power.
        doubtful_leakage: With `alpha="auto"`, a recording is separated again with the NMF leading, if the networks
            would still move over this share of the quietest stem's power.
        players_in_rest: The players that `rest` may hold. A pair with `rest` is separated again with a source for each.
        band_leakage: That is done if the networks would still move over this share of the quietest stem's power.
        wide_leakage: From this share, any other pair is separated again with the full-rank model. 0 is never.
        least_mask_share: The share of the full-band network's correction that is applied when it is small.
        crowded_mask_share: The share when it is large, among three or more sources. A pair then gets all of it.
        large_correction: The correction's power, over that of the stems, at which the share is halfway between those.
        low_sources: If one of these plays, the share stays at its least in the bass, where the network's short window
            can't tell their notes from a kick drum.
        low_hertz: The frequencies between which the share then rises.
        close_updates: Network updates for close microphones. By default, as many as for an array.
        close_guide_exponent: Compresses the changes over time of the power that guides close microphones' filters.
        n_usual_sources: With no names given, only the model's first so many sources are tried.
        bfloat16: On a CPU that has it, the network for all instruments runs in bfloat16 for three or more sources.
    """

    updates_per_source: int = 0
    early_frames: int | None = None
    block_updates: int | None = None
    misplaced_share: float = 0.0
    doubtful_leakage: float = 0.0
    players_in_rest: tuple[str, ...] = ()
    band_leakage: float = 0.0
    wide_leakage: float = 0.0
    least_mask_share: float = 1.0
    crowded_mask_share: float = 1.0
    large_correction: float = 0.0
    low_sources: tuple[str, ...] = ()
    low_hertz: tuple[float, ...] = (0.0, 1.0)
    close_updates: int | None = None
    close_guide_exponent: float = 1.0
    n_usual_sources: int | None = None
    bfloat16: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(field.default, tuple):  # a file has lists
                object.__setattr__(self, field.name, tuple(value))
            elif isinstance(field.default, float):
                require(0 <= value <= 1, f"{field.name} must be from 0 to 1, not {value}.")
            elif field.default is None and value is not None:
                is_count = type(value) is int and 1 <= value <= MOST_UPDATES
                require(is_count, f"{field.name} must be a whole number from 1 to {MOST_UPDATES}, not {value}.")
        is_few = type(self.updates_per_source) is int and 0 <= self.updates_per_source <= 10
        require(is_few, f"updates_per_source must be from 0 to 10, not {self.updates_per_source}.")
        require(len(self.players_in_rest) <= 6, "players_in_rest has over 6 names.")
        require(all(isinstance(name, str) for name in self.players_in_rest + self.low_sources), "Names must be text.")
        require(
            len(self.low_hertz) == 2 and 0 <= self.low_hertz[0] < self.low_hertz[1], "low_hertz must be a rising pair."
        )
