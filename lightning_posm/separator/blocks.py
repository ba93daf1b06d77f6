"""How much of a recording is rendered at once."""

import math

from lightning_posm.recording import Survey
from lightning_posm.separator.plan import Plan

BLOCK_BYTES = 24e6  # of a block's samples. Rendering it takes about twenty times as much
BLOCK_FRAMES, MARGIN_FRAMES = 160, 6  # the longest block, and the most context on either side of it
LEAST_BLOCK_FRAMES, LEAST_MARGIN_FRAMES = 16, 5


def block_sizes(survey: Survey, plan: Plan) -> tuple[int, int]:
    """In samples: of blocks that are about equally long, and of their margins."""
    affordable = int(BLOCK_BYTES / (4 * plan.hop * plan.n_signals))
    longest = max(LEAST_BLOCK_FRAMES, min(BLOCK_FRAMES, affordable))
    margin = max(LEAST_MARGIN_FRAMES, min(MARGIN_FRAMES, affordable // 13))
    n_frames = math.ceil(survey.n_samples / plan.hop)
    return plan.hop * math.ceil(n_frames / math.ceil(n_frames / longest)), plan.hop * margin
