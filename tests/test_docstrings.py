"""Every public callable has a docstring that names its parameters, and its examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import rbtorch

PACKAGE = Path(rbtorch.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if re.search(r"^__all__ = ", path.read_text("utf-8"), re.MULTILINE)
)


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("rbtorch")


def public_callables(module_name):
    """Yield (name, callable, docstring) for `__all__` and for its classes' public methods."""
    module = importlib.import_module(module_name)
    for name in module.__all__:
        value = getattr(module, name)
        if not (is_ours(value) and callable(value)):
            continue
        yield name, value, value.__doc__
        if inspect.isclass(value):
            for member, method in inspect.getmembers(value, inspect.isroutine):
                if callable(method) and is_ours(method) and not member.startswith("_"):
                    owners = [base for base in value.__mro__ if member in vars(base)]
                    docstrings = (getattr(base, member).__doc__ for base in filter(is_ours, owners))
                    docstring = next(filter(None, docstrings), None)
                    # Another library's method, such as `gym.Env.step`, is documented there.
                    if docstring or all(map(is_ours, owners)):
                        yield f"{name}.{member}", method, docstring


def undocumented(function, docstring):
    """The parameters without an entry under `Args`, or under `Attributes` for a record."""
    if inspect.isclass(function):
        if not is_ours(function.__init__):
            return []
        function = function.__init__
    sections = re.findall(
        r"^(?:Args|Attributes):\n((?:(?: .*)?\n)+)", inspect.cleandoc(docstring) + "\n", re.M
    )
    named = re.findall(r"^    \**(\w+):", "".join(sections), re.MULTILINE)
    return [name for name in inspect.signature(function).parameters if name not in {*named, "self"}]


@pytest.mark.parametrize("module", MODULES)
def test_docstrings_name_every_parameter(module):
    missing = {
        name: undocumented(function, docstring) if docstring else ["a docstring"]
        for name, function, docstring in public_callables(module)
    }
    assert {name: lacks for name, lacks in missing.items() if lacks} == {}


def test_a_parameter_that_only_the_prose_mentions_is_undocumented():
    def scale(values, factor, *, clip):
        """Multiply by `factor`.

        Args:
            values: The numbers.

        Returns:
            clip: Not an argument here.
        """

    assert undocumented(scale, scale.__doc__) == ["factor", "clip"]


def test_the_examples_in_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstrings = {
        docstring: name
        for module in MODULES
        for name, _, docstring in public_callables(module)
        if docstring and ">>>" in docstring
    }
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring, name in docstrings.items():
        runner.run(doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0))
    assert runner.tries > 0
    assert runner.failures == 0
