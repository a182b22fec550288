"""What mpiprobe raises and warns of."""

from collections.abc import Iterable
from difflib import SequenceMatcher

LEAST_LIKENESS = 0.65  # a word of three letters with one wrong has 0.67


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about a mistyped word: "; did you mean ...?", or nothing if no name is like it."""

    def plain(name: object) -> str:
        return str(name).lower().lstrip("-").replace("-", "_").replace(".", "_")

    def likeness(name: str) -> float:
        ratio = SequenceMatcher(None, plain(word), plain(name)).ratio()
        shorter, longer = sorted((plain(word), plain(name)), key=len)
        is_shortened = len(shorter) > 2 and longer.startswith(shorter)
        return max(ratio, LEAST_LIKENESS) if is_shortened else ratio

    scores = {name: likeness(name) for name in known}
    best = max([LEAST_LIKENESS, *scores.values()])
    closest = [name for name, score in scores.items() if score == best]
    return f"; did you mean {' or '.join(closest)}?" if closest else ""


class InputError(ValueError):
    """The matrix, a file or an option cannot be used. Raised on every rank, with one message."""


class DoesNotFit(InputError):
    """A step needs more memory than there is. A caller that can do without the step catches this."""


class OutsideDomain(InputError):
    """The matrix was found to be singular or indefinite, where the function does not allow it."""


class Singular(OutsideDomain):
    """The matrix itself has an eigenvalue of zero, to working precision, so naming a null space may help."""


class Indefinite(OutsideDomain):
    """The matrix has a negative eigenvalue."""


class NotDefinite(Singular, Indefinite):
    """The matrix is singular or indefinite, and it is not known which."""


class KnownNullSpace(Singular):
    """The entries show the null space, and the message says what to do about it."""


class Declined(InputError):
    """A direct method cannot give the result, though another method may."""


class DeclinedAsSingular(Declined, Singular):
    """A direct method found the matrix singular, which scaling may yet mend."""


class StrayRitzValue(InputError):
    """Arnoldi left the domain of the function, which the eigenvalues may not have done."""


class Overflow(InputError):
    """The function, or the result, is too large for a double."""


class Stopped(Exception):
    """A signal or the time limit ended the run before it had a result. Raised on every rank."""


class AccuracyWarning(UserWarning):
    """The accuracy asked for was not reached; the result has the error that was."""


class InputWarning(UserWarning):
    """A file could mean something else too. The message says how it was read, and which option decides."""
