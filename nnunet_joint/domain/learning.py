"""What training asks of a domain."""

from typing import Protocol


class Learning(Protocol):
    """A domain's part in training."""
