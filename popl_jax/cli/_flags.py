"""The library's messages name Python's arguments. Here the command's own flags are added."""

import re
from collections.abc import Collection
from contextvars import ContextVar

# As in horizon=, horizon='1y' or min_history=120. A list is left to the message that has it.
_ARGUMENT = re.compile(r"\b([a-z_]+)=(?:'([\w.-]+)'|(True)|(-?\d+)(?![\d.,]*\d)|(?![^\s.,:;)]))")

known_flags: ContextVar[Collection[str]] = ContextVar("known_flags", default=())


def with_flags(message: str) -> str:
    """The message with the command's flag after each Python argument that lacks one."""

    def annotated(match: re.Match[str]) -> str:
        flag, value = f"--{match[1].replace('_', '-')}", match[2] or match[4]
        if flag not in known_flags.get() or flag in message:
            return match[0]
        return f"{match[0]} ({flag} {value})" if value else f"{match[0]} ({flag})"

    return _ARGUMENT.sub(annotated, message)
