"""The model card of an exported folder, in the form that the Hugging Face hub reads."""

import logging
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import yaml

from lightning_posm import files
from lightning_posm.text import printable
from lightning_posm.weights.header import ModelInfo

log = logging.getLogger(__name__)

FILE = "README.md"
INTRODUCTION = """
# A PoSM-IDLMA model

It separates a recording made with several microphones into named stems. Give this folder, or its name on the hub:

    lightning-posm separate take.wav --model MODEL --sources {sources} --out stems
"""
NO_TERMS = "None were inherited. Those of its training data apply."


def write_card(folder: Path, exports: Mapping[Sequence[str], ModelInfo]) -> list[Path]:
    """Describe all `exports` of the folder, by their sources. A card that somebody has written or edited stays."""
    from huggingface_hub import ModelCardData

    path = folder / FILE
    if path.exists() and not _is_untouched(path):
        log.warning("%s isn't ours or was edited, so it stays. It may not describe this model.", path)
        return []
    has_terms = any(info.terms for info in exports.values())
    data = ModelCardData(
        library_name="lightning-posm",
        pipeline_tag="audio-to-audio",
        tags=["source-separation", "multichannel"],
        license="other" if has_terms else None,
    )
    every = [name for sources in exports for name in sources]
    text = f"---\n{data.to_yaml()}\n---\n" + INTRODUCTION.format(sources=",".join((2 * every)[:2]))
    text += "".join(_section(sources, info) for sources, info in exports.items())
    files.write_text(path, text + _seal(text))
    return [path]


def _section(sources: Sequence[str], info: ModelInfo) -> str:
    """All that comes from a file stands in a code block, where it stays text."""
    stored = asdict(info)
    settings = ("sample_rate", "stft", "architecture", "separation", "full_rank", "tuning", "adapted_to")
    parts = {
        "Sources": ", ".join(sources),
        "Terms": textwrap.fill(info.terms or NO_TERMS, 100),
        "Validation scores": yaml.safe_dump(info.scores) if info.scores else "None were taken of these very weights.",
        "Rate in Hz, and settings": yaml.safe_dump(
            {key: stored[key] for key in settings if stored[key]}, sort_keys=False
        ),
    }
    return "".join(
        f"\n## {title}\n\n{textwrap.indent(printable(text.strip()), '    ')}\n" for title, text in parts.items()
    )


def _seal(text: str) -> str:
    return f"\n<!-- lightning-posm {files.digest([text])} -->\n"


def _is_untouched(path: Path) -> bool:
    text = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    body = text[: -len(_seal(""))]
    return text == body + _seal(body)
