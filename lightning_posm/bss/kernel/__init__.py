"""The fused kernel's C source, and the names of the libraries that installing builds from it.

The build hook reads this file too, so it imports only the standard library.
"""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent
# Floats in a vector, and the compiler's flags for it. The first is for any processor, and the others for x86.
VARIANTS = {4: [], 8: ["-mavx2", "-mfma"], 16: ["-mavx512f", "-mavx512dq", "-mfma"]}
# The torch code that the kernel mirrors.
MIRRORED = ["sources/nmf.py", "sources/product.py", "../networks/blocks.py"]
MIRRORED += [f"spatial/{name}.py" for name in ("demixing", "projection", "full_rank", "joint_diagonal", "close")]


def library(lanes: int) -> Path:
    """The name holds a digest of the C source and of `MIRRORED`. Once either is edited, the library isn't loaded."""
    paths = [*sorted(FOLDER.glob("*.[ch]")), *(FOLDER.parent / name for name in MIRRORED)]
    source = b"".join(path.read_bytes() for path in paths)
    return FOLDER / f"kernel-{lanes}-{hashlib.sha256(source).hexdigest()[:8]}.so"
