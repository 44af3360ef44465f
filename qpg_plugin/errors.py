"""The errors a user is meant to read. Each message names the cause and the remedy."""


class QpgError(Exception):
    """A job could not be done: an instrument, a solver, a check or a disk failed."""

    exit_status = 1


class InputError(QpgError, ValueError):
    """An option or a file is wrong, ambiguous or past a stated limit."""

    exit_status = 2


class UndeterminedError(InputError):
    """The measured rows do not determine what was asked for."""


class NoWitnessError(InputError):
    """No witness exists for this target, rank and measurable set."""


class InstrumentError(QpgError):
    """An instrument did not answer, or answered something that cannot be trusted."""


class SolverError(QpgError):
    """A solver failed or ended inaccurately."""


class CertificateError(QpgError):
    """A certificate does not prove the threshold it stands beside."""
