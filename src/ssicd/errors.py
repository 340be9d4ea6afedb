"""The error that users see."""


class SsicdError(Exception):
    """Something a user can put right. Its text, a line a problem, names the cause and the cure."""


def printable(text: object) -> str:
    """Text from a user or the air, with what could steer a terminal or forge a log line escaped."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
