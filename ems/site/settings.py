"""The base of everything that is read from a YAML file, and the kinds of value it may hold."""

from collections.abc import Iterator
from datetime import time
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
PositiveFraction = Annotated[float, Field(gt=0, le=1)]
ClockTime = time
Name = Annotated[str, Field(coerce_numbers_to_str=True, min_length=1)]

Contradictions = Iterator[tuple[str, str]]
"""Pairs of the key to point at and the message."""


class Settings(BaseModel):
    """A frozen mapping with known keys and finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def contradictions(self) -> Contradictions:
        """What is wrong between values that are each valid alone."""
        yield from ()
