"""The verbs of lsopt, as functions. Each option has the name of its command-line flag."""

from lsopt.api.analysis import delay_margin, evaluate, spectrum
from lsopt.api.design import resume, solve, stabilize
from lsopt.api.output import export, plots, report

__all__ = [
    "delay_margin",
    "evaluate",
    "export",
    "plots",
    "report",
    "resume",
    "solve",
    "spectrum",
    "stabilize",
]
