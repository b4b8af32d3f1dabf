"""What `help`, an editor and the generated reference show of the public names."""

import inspect
import subprocess
import sys

import pytest

import lsopt
from lsopt.cli.arguments import PARALLEL_COMMANDS, build_parser
from lsopt.model.docstrings import completed_from, entries

INTERNAL_METHODS = {"require_fit", "weight", "matrix", "derivatives", "curvature", "fault", "of", "worst"}


def public_callables():
    for module in (lsopt, lsopt.problems):
        for name in module.__all__:
            own = getattr(module, name)
            if inspect.isfunction(own):
                yield name, own
            elif inspect.isclass(own) and not issubclass(own, Exception):
                yield name, own
                for key, member in inspect.getmembers(own, inspect.isroutine):
                    if not key.startswith("_") and key not in INTERNAL_METHODS:
                        yield f"{name}.{key}", member


@pytest.mark.parametrize("public", [pytest.param(own, id=name) for name, own in public_callables()])
def test_the_signature_names_every_parameter_and_the_docstring_describes_it(public):
    parameters = [own for own in inspect.signature(public).parameters.values() if own.name != "self"]
    assert [own for own in parameters if own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD)] == []
    assert [own for own in parameters if own.annotation is own.empty] == []
    assert public.__doc__ and list(entries(public)) == [own.name for own in parameters]


@pytest.mark.parametrize("command", [*PARALLEL_COMMANDS, "submit", "export"])
def test_each_flag_is_a_parameter(command):
    flags = build_parser()._subparsers._group_actions[0].choices[command]._actions
    names = {flag.dest for flag in flags if flag.option_strings} - {"help", "json", "ranks", "launcher"}
    assert names <= set(inspect.signature(getattr(lsopt, command.replace("-", "_"))).parameters)


def test_none_stands_for_the_default_of_any_option():
    plant = lsopt.Plant([[1]], [[1]], [[1]])
    unset = dict.fromkeys(inspect.signature(lsopt.stabilize).parameters) | {"problem": plant, "starts": 1}
    assert lsopt.stabilize(**unset).value == lsopt.stabilize(plant, starts=1).value


def test_a_docstring_is_completed_in_the_order_of_the_signature():
    def source(a, b, c):
        """Summary.

        Args:
            a: First,
                and long.
            b: Second.
            c: Unused.
        """

    @completed_from(source)
    def target(a, b):
        """Summary.

        Args:
            b: Its own.

        More.
        """

    assert target.__doc__ == "Summary.\n\nArgs:\n    a: First,\n        and long.\n    b: Its own.\n\nMore.\n"


def test_without_posix_the_import_says_to_use_wsl():
    windows = "import sys; sys.modules['fcntl'] = None; sys.platform = 'win32'; import lsopt"
    done = subprocess.run([sys.executable, "-P", "-c", windows], capture_output=True, text=True)
    assert (last := done.stderr.splitlines()[-1]).startswith("ImportError") and "WSL" in last
