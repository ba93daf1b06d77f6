"""Models on the Hugging Face hub. Their files are as untrusted as any others."""

import logging
import re
from functools import cache
from pathlib import Path

from lightning_posm.errors import InputError

log = logging.getLogger(__name__)


def is_hub_name(model: object) -> bool:
    """Whether `model` is text like owner/name. If the owner is a folder here, it is a mistyped path instead."""
    if not (isinstance(model, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", model, re.ASCII)):
        return False
    return Path(model).suffix not in (".ckpt", ".safetensors") and not Path(model).parent.exists()


@cache
def download(name: str) -> Path:
    """The folder of the model's weights in huggingface_hub's cache. No other file is fetched."""
    from huggingface_hub import snapshot_download

    log.warning("There is no folder %s, so that model is taken from the Hugging Face hub.", name)
    try:
        return Path(snapshot_download(name, allow_patterns="*.safetensors", ignore_patterns="*/*"))
    except Exception as error:  # The hub's client and its HTTP library each raise many kinds.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{name}: no such model here, and the hub didn't give it ({cause:.150}). Check the path or the name."
        ) from error
