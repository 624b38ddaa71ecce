"""Random numbers addressed by who draws them and when, so that no generator's state has to be stored."""

from enum import IntEnum
from typing import Any

import numpy as np


class Stream:
    """The random numbers of one chain. `at(...)` gives the same ones whenever it is called with the same counters."""

    def __init__(self, seed: int, *stream_id: int) -> None:
        self._bits = np.random.Philox(np.random.SeedSequence(seed, spawn_key=stream_id))
        self._generator = np.random.Generator(self._bits)
        # In plain lists, which NumPy reads back several times faster than its own arrays
        self._counter = [0, 0, 0, 0]
        fresh = self._bits.state
        self._state: Any = {**fresh, "buffer": [0] * 4}
        self._state["state"] = {"counter": self._counter, "key": fresh["state"]["key"].tolist()}

    def at(self, cycle: int, step: int = 0) -> np.random.Generator:
        """Return the generator, set to the start of one move's numbers. The next call resets it."""
        self._counter[1:3] = cycle, step
        self._bits.state = self._state
        return self._generator


class StreamId(IntEnum):
    """Keeps the random streams of a run apart. The numbers decide a seed's results: only add to them."""

    FLUX = 0
    CHAIN = 1
    INITIAL_MD = 2
    BOOTSTRAP = 3
    RESAMPLING = 4
    SWAP = 5
    OBSERVER = 6
    REVERSE_FLUX = 7
    ZERO = 8
    SEEDED_SEARCH = 9
    COMPLETION = 10
