"""The error that users see."""


class SsicdError(Exception):
    """Something a user can put right. Its text, a line a problem, names the cause and the cure."""
