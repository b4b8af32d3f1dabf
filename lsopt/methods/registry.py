"""The methods, under the names that users give."""

from lsopt.methods.auto import Auto
from lsopt.methods.bfgs import Bfgs
from lsopt.methods.method import Method
from lsopt.methods.slp import Slp

METHODS: dict[str, Method] = {"auto": Auto(), "slp": Slp(), "bfgs": Bfgs()}
