"""What the batcher needs of whatever runs the network."""

from typing import Protocol

from pathembed.model.arrays import Chunk, Vectors


class Engine(Protocol):
    name: str
    precision: str
    dimensions: int
    batch_size: int  # the most patches that one call takes
    lanes: int  # how many calls at once keep the hardware busy

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        """`alone` says that nothing else is running or waiting, so this call may use every core."""
        ...
