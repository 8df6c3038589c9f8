"""How the store's failures reach the user."""

from collections.abc import Iterator
from contextlib import contextmanager

from unbiased_dask._errors import InputError, RunError

RESUME = "What was saved is safe: remove the cause, and the store can be resumed with `resume`."
START_AGAIN = "No run was saved: remove the cause and start `run` again."


class Damaged(RunError):
    """A file of the store is missing, cut short or altered."""


def cause(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error) or type(error).__name__).rstrip(".")


@contextmanager
def reading(store: str) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputError(
            f"Cannot read the store {store}: {cause(error)}. Check your access rights."
        ) from error
    except OSError as error:
        raise RunError(f"Cannot read the store {store}: {cause(error)}.") from error


@contextmanager
def writing(store: str, cure: str = RESUME) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write to the store {store}: {cause(error)}. {cure}") from error
