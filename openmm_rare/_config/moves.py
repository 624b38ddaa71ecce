"""The user's own move, from a method's key `move`."""

import inspect
from typing import Any

from openmm_rare._config.code_digest import function_digest, source_digest
from openmm_rare._config.runfile import RunFile
from openmm_rare._errors import InputError, error_key
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._paths.moves.weighted_shooting import WeightedShooting
from openmm_rare._systems.reading import read_text
from openmm_rare._systems.user_code import split_name


def user_move(value: Any, key: str, file: RunFile) -> UserMove:
    """Return the move that `value` is, or that it names as {python = "file.py:function"}."""
    with error_key(key):
        match value:
            case {"python": str(text)} if len(value) == 1:
                path, name = split_name(text)
                source = file.path(f"{key}.python", path).absolute()
                move = UserMove((source, name), source_digest(read_text(source), name))
            case _ if callable(value):
                move = UserMove(value, _digest_of(value))
            case _:
                raise InputError('write a move\'s name in quotes, or {python = "file.py:function"}.')
        try:
            inspect.signature(move.loaded()).bind("path", "ensemble", "context", "random")
        except TypeError as error:
            raise InputError("a move takes four arguments: path, ensemble, context and random.") from error
    return move


def _digest_of(move: Any) -> str:
    """Return a digest of the user's part of a move. The package's own code may change from release to release."""
    if isinstance(move, WeightedShooting):
        return f"WeightedShooting({function_digest(move.rule)})"
    return f"{move.__name__}()" if move in (shoot, shoot_one_way) else function_digest(move)
