"""The errors that users can catch."""


class InputError(ValueError):
    """A model, file or argument cannot be used. The message names the cause and the place."""


class StoreError(OSError):
    """A store is damaged, unfinished, too new, out of reach or out of space."""
