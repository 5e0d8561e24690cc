"""The models that a bundle can hold."""

from typing import TYPE_CHECKING, TypeAlias

from agents.models.custom import CustomModel
from agents.models.linear import LinearModel
from agents.models.phasor import PhasorModel
from agents.models.protocol import Model

# The decoder needs the classes. All other code sees only the protocol.
if TYPE_CHECKING:
    StoredModel: TypeAlias = Model
else:
    StoredModel = LinearModel | PhasorModel | CustomModel


def is_in_first_format(model: Model) -> bool:
    """The first release knew no meter between conductors, and no neutral."""
    return getattr(model, "returns", None) is getattr(model, "rectangular", None) is None
