"""Residual models: plain data that gives r = (h(z) − y)/σ and its Jacobian on a fixed pattern."""

from typing import TypeAlias

from agents.models.custom import CustomModel
from agents.models.linear import LinearModel
from agents.models.phasor import PhasorModel

Model: TypeAlias = LinearModel | PhasorModel | CustomModel
