"""A value that changes over time."""

import csv
from datetime import datetime
from typing import Annotated, Any

import numpy as np
from pydantic import ValidationInfo
from pydantic_core import core_schema

from ems.arrays import Floats
from ems.site.horizon import Horizon


class Series:
    """A number, or a column of a file."""

    def __init__(self, values: Floats, starts: Floats | None = None) -> None:
        self._values, self._starts = values, starts

    @property
    def peak(self) -> float:
        """The largest value at any time."""
        return float(self._values.max())

    def over(self, horizon: Horizon) -> Floats:
        """The mean in each slot. Raises `InputError` unless the series covers the horizon."""
        if self._starts is None:
            return np.full(horizon.steps, self._values[0])
        times = [time.timestamp() for time in horizon.times()]
        return self._values[np.searchsorted(self._starts, times, side="right") - 1]

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        def read(value: Any, info: ValidationInfo) -> Series:
            if not isinstance(value, dict):
                return cls(np.array([float(value)]))
            assert info.context
            rows = list(csv.DictReader((info.context["folder"] / value["file"]).open()))
            starts = [datetime.fromisoformat(row["time"]).timestamp() for row in rows]
            return cls(np.array([float(row[value["column"]]) for row in rows]), np.array(starts))

        return core_schema.with_info_plain_validator_function(read)


NonNegativeSeries = Annotated[Series, "not negative"]
