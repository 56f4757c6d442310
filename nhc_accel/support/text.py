"""Keeps users' text from acting on a terminal or breaking a picture."""

import re

# Control characters, the marks that reverse the direction of text, and what XML forbids.
_UNPRINTABLE = re.compile(
    "[\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069\\ud800-\\udfff\\ufffe\\uffff]"
)


def printable(line: str) -> str:
    """With each such character written out, as in \\x1b."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), line)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
