"""Finding the network class that a file names, without importing a module that holds no network.

Importing a module runs it. So its source is read first, and the class's bases are followed back to `nn.Module`.
"""

import ast
import importlib
import logging
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name

from torch import nn

from lightning_posm.errors import InputError, require

log = logging.getLogger(__name__)

FAMILIAR = ("lightning_posm.networks.", "torch.nn.modules.")  # their classes need no notice
MOST_STEPS = 40  # through bases and imports, which ends a cycle


def import_network(class_path: str) -> type[nn.Module]:
    """The class that a user names, as in a config."""
    module, _, name = str(class_path).rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"Can't import the network {class_path} ({error}). Put it on PYTHONPATH.") from error
    require(isinstance(found, type) and issubclass(found, nn.Module), f"{class_path} is not a torch.nn.Module.")
    return found


def defined_as(class_path: str) -> str:
    """`class_path` if its module is imported already, and otherwise the name under which it is safe to import."""
    is_imported = class_path.rpartition(".")[0] in sys.modules
    return class_path if is_imported else _definition(class_path, iter(range(MOST_STEPS))) or class_path


def vouch_for(class_path: str, origin: object) -> str:
    """Where the class that the file `origin` names is defined. It is refused unless that is a network's module."""
    require(
        all(part.isidentifier() for part in class_path.split(".")) and "." in class_path,
        f"{origin} names the network {class_path!r:.100}, which is no class. Export it again.",
    )
    home = _definition(class_path, iter(range(MOST_STEPS)))
    require(
        home,
        f"{origin} names the network {class_path}, which is not a torch.nn.Module that a module on the Python path "
        "defines. Nothing was imported. If it is yours, put it on PYTHONPATH.",
    )
    assert home
    require(
        home.startswith(FAMILIAR) or home.partition(".")[0] not in ("lightning_posm", "torch"),
        f"{origin} names {class_path}, which is no network. Export it again.",
    )
    if not home.startswith(FAMILIAR):
        log.warning("%s names the network %s: importing %s, which runs its code.", origin, home, home.rsplit(".", 1)[0])
    return home


def _definition(path: str, steps: Iterator[int]) -> str | None:
    """The dotted name under which `path` is defined, if it is a subclass of `nn.Module`."""
    module, _, name = path.rpartition(".")
    if not module or next(steps, None) is None:
        return None
    if module.partition(".")[0] == "lightning_posm" and module.partition(".")[2] in ("networks", "bss"):
        importlib.import_module(module)
    if module in sys.modules and name in vars(sys.modules[module]):
        found = vars(sys.modules[module])[name]
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            return None
        own = f"{found.__module__}.{found.__name__}"
        return own if getattr(sys.modules.get(found.__module__), found.__name__, None) is found else path
    spec = _find(module)
    statements = list(_top_level(_parse(spec))) if spec and not module.endswith("__main__") else []
    if not spec or not statements:
        return None
    meanings = _meanings(statements, spec)
    for node in statements:
        if isinstance(node, ast.ClassDef) and node.name == name:
            bases = (each for base in node.bases for each in _candidates(base, meanings, module))
            return path if any(_definition(base, steps) for base in bases) else None
    elsewhere = (each for each in _candidates(ast.Name(name), meanings, module) if each != path)
    return next(filter(None, (_definition(each, steps) for each in elsewhere)), None)


def _find(module: str) -> ModuleSpec | None:
    """As `importlib.util.find_spec`, which would import the packages above it."""
    package, _, name = module.rpartition(".")
    folders = None
    if package and not ((parent := _find(package)) and (folders := parent.submodule_search_locations)):
        return None
    try:
        specs = (finder.find_spec(module, folders and list(folders)) for finder in sys.meta_path if _is_inert(finder))
        return next(filter(None, specs), None)
    except ImportError:
        return None
    except KeyError:  # a folder without __init__.py, inside a package that isn't imported
        spec = ModuleSpec(module, None)
        spec.submodule_search_locations = [f"{folder}/{name}" for folder in folders or ()]
        return spec


def _is_inert(finder: object) -> bool:
    """Setuptools' finder imports all of setuptools when it is asked for distutils."""
    return hasattr(finder, "find_spec") and type(finder).__module__ != "_distutils_hack"


def _parse(spec: ModuleSpec) -> ast.AST:
    try:
        return ast.parse(spec.loader.get_source(spec.name) or "")  # type: ignore[union-attr]
    except (AttributeError, ImportError, SyntaxError, ValueError):
        return ast.Module([], [])


def _top_level(node: ast.AST) -> Iterator[ast.AST]:
    """A module's statements, with those under `if`, `try` and `with`."""
    for child in ast.iter_child_nodes(node):
        yield child
        if isinstance(child, ast.If | ast.Try | ast.ExceptHandler | ast.With):
            yield from _top_level(child)


def _meanings(statements: list[ast.AST], spec: ModuleSpec) -> list[tuple[str, str]]:
    """Names that imports and plain assignments bind, each with the dotted name that it stands for."""
    meanings = []
    for node in statements:
        if isinstance(node, ast.Import):
            tops = ((alias, alias.name.partition(".")[0]) for alias in node.names)
            meanings += [(alias.asname, alias.name) if alias.asname else (top, top) for alias, top in tops]
        elif isinstance(node, ast.ImportFrom) and node.level <= len((spec.parent or "").split(".")) * bool(spec.parent):
            source = resolve_name("." * node.level + (node.module or ""), spec.parent)
            meanings += [(alias.asname or alias.name, f"{source}.{alias.name}") for alias in node.names]
        elif isinstance(node, ast.Assign) and isinstance(node.value, ast.Name | ast.Attribute):
            targets = _candidates(node.value, meanings, spec.name)
            meanings += [(ast.unparse(node.targets[0]), target) for target in targets]
    return meanings


def _candidates(expression: ast.expr, meanings: list[tuple[str, str]], module: str) -> list[str]:
    """The dotted names that an expression such as `nn.Module` or `Base[int]` may stand for."""
    text = ast.unparse(expression.value if isinstance(expression, ast.Subscript) else expression)
    first, dot, rest = text.partition(".")
    bound = [f"{meaning}{dot}{rest}" for name, meaning in meanings if name == first]
    starred = [meaning.removesuffix("*") + text for name, meaning in meanings if name == "*"]
    return bound or [f"{module}.{text}", *starred]
