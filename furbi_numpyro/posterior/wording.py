"""Whether messages are for the user of a ready model, who wrote no site and can change no model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_READY_MODEL = ContextVar("in_ready_model", default=False)


@contextmanager
def fitting_ready_model() -> Iterator[None]:
    """Words the messages of the fits within it for a ready model. Later, the draws' encoding tells."""
    token = _IN_READY_MODEL.set(True)
    try:
        yield
    finally:
        _IN_READY_MODEL.reset(token)


def in_ready_model() -> bool:
    return _IN_READY_MODEL.get()


def site_phrase(name: str) -> str:
    """Names a FuRBI site, or what the user gave in its place, in the middle of a sentence."""
    return "the data" if in_ready_model() else f"site {name!r}"
