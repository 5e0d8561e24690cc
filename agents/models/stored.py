"""The models that a bundle can hold."""

from typing import TypeAlias

from agents.models.blocks import BlockModel, StoredBlock
from agents.models.protocol import Model

StoredModel: TypeAlias = StoredBlock | BlockModel


def is_in_first_format(model: Model) -> bool:
    """The first release knew no meter between conductors, and no neutral."""
    return getattr(model, "returns", None) is getattr(model, "rectangular", None) is None
