"""The sections of Amber's prmtop file, to read and to replace."""

import re
from collections.abc import Iterable


class Prmtop:
    """The text of a prmtop file, by its flags."""

    def __init__(self, text: str) -> None:
        _, *parts = re.split(r"^%FLAG +(\S+).*\n", text.replace("\r\n", "\n"), flags=re.MULTILINE)
        self._sections = dict(zip(parts[::2], parts[1::2], strict=True))
        if "POINTERS" not in self._sections:
            raise ValueError("it has no %FLAG POINTERS")

    @property
    def flags(self) -> list[str]:
        return list(self._sections)

    def texts(self, flag: str, count: int | None = None) -> list[str]:
        """Return a section's fields: `count` of them, which may be blank, or else all that are not blank."""
        section = self._sections.get(flag, "")
        if not (layout := re.search(r"^%FORMAT *\((\d*)\(?[A-Za-z]+(\d+)", section, flags=re.MULTILINE)):
            return []
        each, width = int(layout[1] or 1), int(layout[2])
        lines = (line.rstrip() for line in section.splitlines() if not line.startswith("%"))
        fields = [
            line[at : at + width].strip() for line in lines for at in range(0, max(each * width, len(line)), width)
        ]
        return list(filter(None, fields)) if count is None else (fields + [""] * count)[:count]

    def integers(self, flag: str) -> list[int]:
        return list(map(int, self.texts(flag)))

    def numbers(self, flag: str) -> list[float]:
        return list(map(float, self.texts(flag)))

    def replace(self, flag: str, values: Iterable[object]) -> None:
        self._sections[flag] = "%FORMAT(1a32)\n" + "".join(f" {value}\n" for value in values)

    def __str__(self) -> str:
        return "".join(f"%FLAG {flag}\n{section}" for flag, section in self._sections.items())
