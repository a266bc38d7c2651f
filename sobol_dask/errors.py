"""Errors that a user can fix, and the package's one warning."""

on_command_line = False


def worded(python: str, command_line: str) -> str:
    """Give advice in the user's own terms. A keyword that is also a study file's key needs none."""
    return command_line if on_command_line else python


class SobolDaskError(Exception):
    """Base of every error that names its cause and says what to do."""


class DefinitionError(SobolDaskError, ValueError):
    """An input, a group or an option is not valid."""


class StoreError(SobolDaskError):
    """A store is missing, damaged, full, in use, or holds another study."""


class ModelError(SobolDaskError):
    """The model cannot be sent or loaded, has changed, or fails on nearly every run."""


class AnalysisError(SobolDaskError, ValueError):
    """The outputs cannot give the indices that were asked for."""


class FileFormatError(SobolDaskError, ValueError):
    """A user's file cannot be read, or can be read in more than one way."""


class ClusterError(SobolDaskError):
    """Workers cannot be started or reached, or cannot do the work."""


class SobolDaskWarning(UserWarning):
    """A result stands, but there is a reason to doubt it."""
