"""Plain text for a terminal."""

import textwrap


def warning_lines(texts: list[str]) -> list[str]:
    return [textwrap.fill(f"warning: {text}", 100, subsequent_indent="  ") for text in texts]


def aligned(rows: list[tuple[str, str]]) -> str:
    """Return names and values as two aligned columns."""
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:{width}}  {value}" for name, value in rows)
