"""The errors that lsopt raises. Each message is one sentence that names the cause."""


class LsoptError(Exception):
    """Base of every error that lsopt raises on purpose."""


class InputError(LsoptError, ValueError):
    """The problem, a file or an option is wrong. The command line exits with 2."""


class SolverError(LsoptError, RuntimeError):
    """A computation failed on valid input. The command line exits with 70."""


class StorageError(LsoptError, OSError):
    """A run's files could not be written. The command line exits with 70."""
