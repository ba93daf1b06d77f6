"""The fused kernel's C source, and the names of the libraries that installing builds from it.

The build hook reads this file too, so it imports only the standard library.
"""

import ast
import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent
# Floats in a vector, and the compiler's flags for it. The first is for any processor, and the others for x86.
VARIANTS = {4: [], 8: ["-mavx2", "-mfma"], 16: ["-mavx512f", "-mavx512dq", "-mfma"]}
# The torch code that the kernel mirrors.
MIRRORED = ["bss/sources/nmf.py", "bss/sources/product.py", "networks/layers.py"]
MIRRORED += [f"bss/spatial/{name}.py" for name in ("demixing", "full_rank", "joint_diagonal", "close")]


def library(lanes: int) -> Path:
    """The name holds a digest of the C source and of `MIRRORED`. After an edit of those, it isn't loaded."""
    source = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    source += "".join(_code(FOLDER.parent / name) for name in MIRRORED).encode()
    return FOLDER / f"kernel-{lanes}-{hashlib.sha256(source).hexdigest()[:8]}.so"


def _code(path: Path) -> str:
    """A module without its comments and docstrings."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = ""
    return ast.unparse(tree)
