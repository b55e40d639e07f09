"""A digest of all the source that a kernel may have compiled into it.

numba watches only the kernel's own file. It would keep stale code when a subroutine or a constant
in another file changes.
"""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path


@cache
def source_digest(path: Path) -> bytes:
    """Covers this module, and all that it imports from its own top package, however indirectly."""
    found, pending = {path}, [path]
    while pending:
        new = _read(pending.pop())[1] - found
        found |= new
        pending += new
    return hashlib.sha256(b"".join(sorted(_read(each)[0] for each in found))).digest()


@cache
def _read(path: Path) -> tuple[bytes, frozenset[Path]]:
    """A module's own digest, and the files that it imports."""
    source = path.read_bytes()
    imported = _imports(_parse_imports(source), path, _top_package(path.parent))
    return hashlib.sha256(source).digest(), frozenset(filter(None, imported))


def _parse_imports(source: bytes) -> ast.AST:
    """As much of a module as holds its imports. Parsing all of each would slow every start."""
    end = source.find(b"\n\n\n", source.rfind(b"import") + 1)
    try:
        return ast.parse(source if end < 0 else source[:end])
    except SyntaxError:  # The blank lines were inside a statement or a string.
        return ast.parse(source)


def _imports(node: ast.AST, path: Path, top: Path) -> Iterator[Path | None]:
    """Imports inside functions are left out, since a kernel sees only its module's globals."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            yield _module_file(top, top.parent, alias.name)
    elif isinstance(node, ast.ImportFrom):
        root = path.parents[node.level - 1] if node.level else top.parent
        module = node.module or ""
        whole = _module_file(top, root, module)
        if whole and whole.stem != "__init__":  # only a package has submodules
            yield whole
            return
        for alias in node.names:
            yield _module_file(top, root, f"{module}.{alias.name}") or whole
    elif not isinstance(node, ast.FunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, path, top)


@cache
def _top_package(folder: Path) -> Path:
    return _top_package(folder.parent) if (folder.parent / "__init__.py").is_file() else folder


@cache
def _module_file(top: Path, root: Path, module: str) -> Path | None:
    """None for a name that is no module, or that lies outside the package `top`."""
    path = root.joinpath(*module.split("."))
    if not path.is_relative_to(top):
        return None
    candidates = (path / "__init__.py", path.with_suffix(".py"))
    return next((each for each in candidates if each.is_file()), None)
