"""The choices and defaults of the options. This module imports nothing, so that `--help` answers at once."""

GENERAL_METHODS = ("auto", "slp", "sqp", "bfgs", "gradient-sampling", "lin-fan")
METHOD_NAMES = (*GENERAL_METHODS, "overton", "bmi", "barrier")
LAUNCHERS = ("auto", "mpiexec", "srun")
BACKENDS = ("auto", "slepc", "scipy")
SOLVERS = ("auto", "direct", "iterative")

DEFAULT_MAX_GAIN = 1000.0
MAX_VARIABLES = 10_000
"""The methods keep dense matrices of this order."""

DEFAULT_COUNT = 6
DEFAULT_CHECKPOINT_SECONDS = 30.0

FORMAT_VERSION = 1
"""Of what `--json` prints and `result.json` holds."""

RESUMABLE = ("budget", "interrupted")
"""The statuses of a run that has been stopped, and can go on."""

DONE, NOT_MET, BAD_INPUT, FAILED, STOPPED = 0, 1, 2, 70, 75
"""The exit codes."""

DEFAULT_TOLERANCE = 1e-3
"""It covers gains that are rounded to four digits, which changes each by at most half as much."""
