"""The errors that macstack raises on purpose. Each message is one line for the user."""


class MacstackError(Exception):
    """A run, link or build failed. The command line exits with status 1."""


class InputError(MacstackError, ValueError):
    """A setting, file or argument is wrong. The command line exits with status 2."""
