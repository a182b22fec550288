"""What mpiprobe raises and warns of."""


class InputError(ValueError):
    """The matrix, a file or an option cannot be used. Raised on every rank, with one message."""


class Stopped(Exception):
    """A signal or the time limit ended the run before it had a result. Raised on every rank."""


class AccuracyWarning(UserWarning):
    """The accuracy asked for was not reached; the result has the error that was."""
