"""Models that are made of a pretrained waveform separator."""

from collections.abc import Sequence

import torch
from torch import nn

from lightning_posm import names
from lightning_posm.bss import STFT, Settings
from lightning_posm.bss.stft import at_rate
from lightning_posm.errors import InputError
from lightning_posm.networks.waveform import WaveformSeparator, WaveformSource
from lightning_posm.weights.header import ModelInfo
from lightning_posm.weights.model import Model
from lightning_posm.weights.tuning import Tuning

HDEMUCS = "hdemucs"
SEPARATION = Settings(
    alpha=0.1,
    n_outer=4,
    n_inner=4,
    epsilon=1e-2,
    nmf_warmup=2,
    unscaled_nmf=True,
    wiener_refit=True,
    post_filter=0.3,
    floor_by_bin=True,
)
FULL_RANK = Settings(
    alpha=0.3, n_outer=4, n_inner=6, epsilon=1e-2, nmf_warmup=2, spatial="full_rank", floor_by_bin=True
)
TUNING = Tuning(early_frames=110, block_updates=2, close_updates=3)  # such a separator is slow, so it is called less


def waveform_model(module: nn.Module, sources: Sequence[str], sample_rate: int, channels: int = 1) -> Model:
    """A model for `Separator.pretrained` and `BleedRemover.pretrained`, whose DNN_n all call `module`.

    Args:
        module: From waveforms (batch, channels, samples) to stems (batch, sources, channels, samples).
        sources: Its names for those stems, in order.
        sample_rate: Its rate. The model covers its whole band, with a window as long as the paper's.
        channels: How many it takes.
    """
    separator = WaveformSeparator(module, names.source_names(sources), sample_rate, channels)
    stft = at_rate(STFT(), sample_rate / 8000)
    networks: dict[str, nn.Module] = {
        name: WaveformSource(separator, [name], stft, sample_rate) for name in separator.sources
    }
    architecture = {"class_path": f"{type(module).__module__}.{type(module).__qualname__}", "init_args": {}}
    return Model(networks, ModelInfo(sample_rate, stft, architecture, SEPARATION, FULL_RANK, tuning=TUNING))


def hdemucs(held_out: bool = False) -> Model:
    """torchaudio's Hybrid Demucs, which torchaudio downloads on first use. Its `other` also serves guitar and piano.

    Args:
        held_out: Take the weights that were trained on MUSDB18's training songs alone. The others, which are better,
            have heard its test songs too.
    """
    try:
        from torchaudio.pipelines import HDEMUCS_HIGH_MUSDB, HDEMUCS_HIGH_MUSDB_PLUS
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(
            f"hdemucs needs a torchaudio that is built for this torch, {torch.__version__} ({str(error)[:150]}). "
            "Install both from the index that your torch came from, such as: pip install --force-reinstall torch "
            f"torchaudio --index-url https://download.pytorch.org/whl/{_build_of_torch()}"
        ) from error
    bundle = HDEMUCS_HIGH_MUSDB if held_out else HDEMUCS_HIGH_MUSDB_PLUS
    file_name = "hdemucs_high_musdbhq_only.pt" if held_out else "hdemucs_high_trained.pt"
    try:
        module = bundle.get_model()
    except Exception as error:  # the download and the unpickler each raise many kinds
        raise InputError(
            f"Could not get the weights of hdemucs ({str(error)[:150]}). Check the network, or put "
            f"{file_name} in {torch.hub.get_dir()}/torchaudio/models."
        ) from error
    model = waveform_model(module, module.sources, bundle.sample_rate, module.audio_channels)
    return Model(model.networks | dict.fromkeys(("guitar", "piano"), model.networks[names.OTHER]), model.info)


def _build_of_torch() -> str:
    return f"cu{torch.version.cuda.replace('.', '')}" if torch.version.cuda else "cpu"
