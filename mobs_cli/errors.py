"""The one exception for failures that a user can cure."""


class MobsError(Exception):
    """Bad input or failed I/O. The message is one line: the file, the place and the cure."""
