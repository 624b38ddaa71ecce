"""What a test of a node has found."""

from dataclasses import dataclass
from enum import Enum, auto


class Level(Enum):
    """How much a finding matters."""

    FINE = auto()
    NOTE = auto()  # runs work, but some may suffer
    FAULT = auto()  # it must change


@dataclass(frozen=True)
class Finding:
    """One line of the report. Any but a fine one has a remedy."""

    subject: str
    text: str
    level: Level = Level.FINE
    remedy: str = ""


def note(subject: str, text: str, remedy: str) -> Finding:
    return Finding(subject, text, Level.NOTE, remedy)


def fault(subject: str, text: str, remedy: str) -> Finding:
    return Finding(subject, text, Level.FAULT, remedy)
