"""One exception stands for all the failures that a user can cure."""


class MobsError(Exception):
    """It reports bad input or failed I/O. The message is one line: the file, the place and the cure."""
