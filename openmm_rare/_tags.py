"""The tags under which dataclasses are stored in a run directory, whatever their names and modules."""

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[_Class], _Class]:
    """Let a dataclass be stored, under a tag that no other has. Put it above `@dataclass`.

    A subclass needs a tag of its own. The tag and the fields' names are part of the format: see `_storage/schema.py`.
    """

    def register(kind: _Class) -> _Class:
        if tag in _CLASSES:
            raise ValueError(f"{kind} cannot have the tag '{tag}', which {_CLASSES[tag]} has")
        _CLASSES[tag], _TAGS[kind] = kind, tag
        return kind

    return register


def tag_of(kind: type) -> str:
    """Return the tag of exactly this class, or raise TypeError."""
    if kind not in _TAGS:
        raise TypeError(f'{kind} cannot be stored. Make it a dataclass, and give it a tag with @stored("...").')
    return _TAGS[kind]


def stored_classes() -> dict[str, type]:
    """Return the tagged classes of the modules imported so far, by tag."""
    return dict(_CLASSES)
