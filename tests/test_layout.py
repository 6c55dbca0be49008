import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "rbtorch"


def underscore_members(package):
    """Those that a package defines, and those that it reads from another object than `self`."""
    defined, used = set(), set()
    for file in package.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.ImportFrom):
                used.update(alias.name for alias in node.names)
            elif isinstance(node, ast.Attribute):
                is_own = isinstance(node.value, ast.Name) and node.value.id == "self"
                (defined if is_own else used).add(node.attr)
    return defined, {name for name in used if name.startswith("_") and not name.endswith("__")}


def test_no_package_reaches_for_the_underscore_members_of_another():
    packages = {
        path.parent: underscore_members(path.parent) for path in SOURCE.glob("*/__init__.py")
    }
    ours = set().union(*(defined for defined, _ in packages.values()))
    reached = {path.name: (used & ours) - defined for path, (defined, used) in packages.items()}
    assert len(reached) > 5
    assert {name: members for name, members in reached.items() if members} == {}
