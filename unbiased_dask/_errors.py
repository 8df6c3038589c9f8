"""The two kinds of failure that users see. Each message names the cause and the cure."""


class InputError(ValueError):
    """The problem, an option or a store cannot be used as given. Exit status 2."""


class RunError(RuntimeError):
    """A run failed after its input was accepted. Finished samples are kept. Exit status 1."""
