"""A hash of a plugin's code: a part's definition, and all that it uses in the user's own files.

The hash is taken of parsed source, so comments, docstrings, layout and unrelated code do not count.
Shards, runs and models store these hashes, so no change here may alter the hash of any code.
"""

import ast
import hashlib
import linecache
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_LIBRARIES = {"cmm_dist", "torch", *sys.stdlib_module_names}


def fingerprint(part: Any) -> str:
    """Hash a class or function. Call this as it is defined, since its file may change later."""
    package, name = part.__module__.partition(".")[0], part.__qualname__.partition(".")[0]
    scope = vars(sys.modules[part.__module__]) if part.__module__ in sys.modules else {}
    if package in _LIBRARIES - {"__main__"}:
        pieces = [f"{package}.{name}"]
    elif (file := Path(scope.get("__file__") or "")).is_file():
        root = file.parents[part.__module__.count(".") + (file.stem == "__init__")]
        pieces = list(_UserFiles(root, package).code_for(file, {name}))
    else:
        pieces = list(map(ast.unparse, _needed(_statements(_running_cell(scope)), {name})))
    return hashlib.sha256("\n".join(pieces).encode()).hexdigest()[:16]


def source_files(module: str) -> dict[str, bytes]:
    """Return a loose module's file and the files beside it that it imports, by file name."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    if "." in module or path.suffix != ".py" or path.stem == "__init__":
        return {}
    files: dict[str, bytes] = {}
    waiting, user_files = [path], _UserFiles(path.parent, module)
    while waiting:
        file = waiting.pop()
        if file.name not in files and file.parent == path.parent and file.is_file():
            files[file.name] = file.read_bytes()
            for statement in _statements(files[file.name]):
                waiting += [other for other, _ in user_files.imported_by(statement, file)]
    return files


def _running_cell(scope: dict[str, Any]) -> str:
    """Return the source of the notebook cell that is running with these globals."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals is not scope:
        frame = frame.f_back
    return "".join(linecache.getlines(frame.f_code.co_filename)) if frame else ""


def _statements(source: str | bytes) -> list[ast.stmt]:
    """Return a module's top-level statements, without any docstrings."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return []
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [line for line in body if not _is_docstring(line)]
    return tree.body


def _is_docstring(statement: ast.AST) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _defined(node: ast.AST) -> Iterator[str]:
    """Yield the global names that a statement binds, or whose values it may change."""
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            yield name
        case ast.alias(name=name, asname=alias):
            yield alias or name.partition(".")[0]
        case ast.Name() | ast.Attribute() | ast.Subscript() if isinstance(node.ctx, ast.Store):
            yield from _used(node)
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr=method))):
            if hasattr([], method) or hasattr({}, method):  # such as TABLE.append(1)
                yield name
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _defined(child)


def _used(node: ast.AST) -> set[str]:
    """Return the names that a statement mentions, apart from its functions' local variables."""
    if isinstance(node, ast.Name):
        return {node.id}
    found = set[str]().union(*map(_used, ast.iter_child_nodes(node)))
    if isinstance(node, ast.FunctionDef):
        inner = [child for line in node.body for child in ast.walk(line)]
        local = {n.id for n in inner if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        local |= {argument.arg for argument in node.args.args}
        local -= {name for n in inner if isinstance(n, ast.Global) for name in n.names}
        found = (found - local) | _used(node.args)
    return found


def _needed(statements: list[ast.stmt], names: set[str]) -> list[ast.stmt]:
    """Return the statements that define `names`, and those that these depend on in turn.

    If no names are given, or one of them is not defined, every statement counts.
    """
    defined = [set(_defined(statement)) for statement in statements]
    if not names or not names <= set[str]().union(*defined):
        return statements
    names, before = {*names, "*"}, set[str]()
    while names != before:
        before = set(names)
        kept = [line for line, own in zip(statements, defined, strict=True) if own & before]
        names.update(*map(_used, kept))
    for line in kept:
        if isinstance(line, ast.Import | ast.ImportFrom):
            line.names = [alias for alias in line.names if names & set(_defined(alias))]
    return kept


class _UserFiles:
    """The files beside a plugin, or those of its own package if the plugin is installed."""

    def __init__(self, root: Path, package: str) -> None:
        self._root, self._seen = root, set[tuple[Path, frozenset[str]]]()
        self._only_package = package if root.name.endswith("-packages") else None

    def code_for(self, file: Path, names: set[str]) -> Iterator[str]:
        """Yield the source that `names` need, from this file and from those that it imports."""
        if (file, frozenset(names)) in self._seen:
            return
        self._seen.add((file, frozenset(names)))
        for statement in _needed(_statements(file.read_bytes()), names):
            yield ast.unparse(statement)
            for other, wanted in self.imported_by(statement, file):
                yield from self.code_for(other, wanted)

    def imported_by(self, statement: ast.AST, file: Path) -> Iterator[tuple[Path, set[str]]]:
        """Yield each user's file that a statement imports, with the name that it takes, if any."""
        for node in ast.walk(statement):
            module, level = getattr(node, "module", None) or "", getattr(node, "level", 0)
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                path = [*filter(None, module.split(".")), *alias.name.split(".")]
                is_foreign = path[0] in _LIBRARIES or self._only_package not in (None, path[0])
                if is_foreign and not level:
                    continue
                base = file.parents[level - 1] if level else self._root
                if whole := _file_of(base.joinpath(*path)):
                    yield whole, set()
                elif home := _file_of(base.joinpath(*path[:-1])):
                    yield home, {alias.name} - {"*"}


def _file_of(module: Path) -> Path | None:
    return next(filter(Path.is_file, [Path(f"{module}.py"), module / "__init__.py"]), None)
