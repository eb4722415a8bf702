"""The errors that users can catch. No secret from a URL gets into their messages."""

import re

_PASSWORD = re.compile(r"(://(?![A-Za-z]:[/\\])[^/:\[\s]*:)(?!\d{1,5}/)\S*(?=@)")  # not a drive, nor a port
_TOKEN = re.compile(r"(https?://)[^/:@\s]+(?=@)")
_SIGNATURE = re.compile(r"([?&][\w-]*(?:sig|signature|token|secret|password|key|credential)=)[^&:\s]*", re.IGNORECASE)


def without_secrets(text: str) -> str:
    """The text with the passwords, tokens and signatures of its URLs starred out."""
    for pattern in (_PASSWORD, _TOKEN, _SIGNATURE):
        text = pattern.sub(r"\1***", text)
    return text


def _cleaned(args: tuple) -> list:
    return [without_secrets(arg) if isinstance(arg, str) else arg for arg in args]


class InputError(ValueError):
    """A model, file or argument cannot be used. The message names the cause and the place."""

    def __init__(self, *args: object) -> None:
        super().__init__(*_cleaned(args))


class StoreError(OSError):
    """A store is damaged, unfinished, too new, out of reach or out of space."""

    def __init__(self, *args: object) -> None:
        super().__init__(*_cleaned(args))


class AccessError(StoreError):
    """An operation on a store failed, which says nothing about what the store holds."""
