"""What the batcher needs of whatever runs the network."""

from typing import Protocol

from pathembed.model.arrays import Chunk, Vectors


class Engine(Protocol):
    name: str
    precision: str
    input_size: int
    dimensions: int
    lanes: int  # how many calls at once keep the hardware busy

    @property
    def batch_size(self) -> int:
        """The most patches that one call should take. It falls if memory runs out."""
        ...

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        """`alone` says that nothing else is running or waiting, so this call may use every core."""
        ...
