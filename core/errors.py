"""The one error that means "the input is wrong" rather than "the program is wrong"."""


class InputError(ValueError):
    """A file, key, message or device is at fault. The text names it, and is shown without a traceback."""
