"""Finding the statements of some files that a class or function depends on."""

import ast
from collections.abc import Iterable, Iterator


def used_statements(texts: Iterable[bytes], roots: set[str] | None) -> list[str]:
    """Returns the top-level statements that the names `roots` lead to, without their comments. None stands for all."""
    statements = [statement for text in texts for statement in ast.parse(text).body]
    names = set(roots or ())
    while True:
        used = [each for each in statements if roots is None or names.intersection(_assigned(each))]
        reached = {name for statement in used for name in _mentioned(statement)}
        if reached <= names:
            return [ast.unparse(statement) for statement in used]
        names |= reached


def _assigned(node: ast.AST) -> Iterator[str]:
    """Yields the global names that a statement defines, or whose values it assigns to."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        yield node.name
    elif isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif isinstance(getattr(node, "ctx", None), ast.Store):
        yield from _mentioned(node)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _assigned(child)


def _mentioned(node: ast.AST) -> Iterator[str]:
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.alias: "name"}
    return (getattr(each, fields[type(each)]) for each in ast.walk(node) if type(each) in fields)
