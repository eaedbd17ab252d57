"""A pandas index as plain JSON values, so that a saved result keeps its data sets' labels."""

import datetime
import math
from typing import Any

import numpy as np

# Labels that JSON lacks, which stand as {kind: ISO text} in an index of objects.
_ISO_KINDS: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


def index_to_json(index: Any) -> list[dict[str, Any]]:
    """An entry for each level. A label of a type that is not known here is kept as its text."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [{"name": _label_to_json(level.name), **_level_to_json(level)} for level in levels]


def index_from_json(levels: list[dict[str, Any]]) -> Any:
    import pandas

    arrays = [_level_from_json(each).rename(_label_from_json(each["name"])) for each in levels]
    return arrays[0] if len(arrays) == 1 else pandas.MultiIndex.from_arrays(arrays)


def _level_to_json(level: Any) -> dict[str, Any]:
    import pandas

    if isinstance(level, pandas.CategoricalIndex):
        values: Any = level.array
        categories = _level_to_json(values.categories)
        return {"categories": categories, "ordered": values.ordered, "codes": values.codes.tolist()}
    if isinstance(level, pandas.PeriodIndex):
        return {"dtype": str(level.dtype), "ordinals": level.array.asi8.tolist()}
    if isinstance(level, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        zone = getattr(level, "tz", None)
        ticks = (level if zone is None else level.tz_convert(None)).to_numpy()
        entry = {"dtype": str(ticks.dtype), "ticks": ticks.view(np.int64).tolist()}
        return entry | {"zone": None if zone is None else str(zone)}
    if isinstance(level, pandas.IntervalIndex):
        left, right = _level_to_json(level.left), _level_to_json(level.right)
        return {"left": left, "right": right, "closed": level.closed}
    labels = [None if label is pandas.NA else _label_to_json(label) for label in level]
    return {"dtype": str(level.dtype), "labels": labels}


def _level_from_json(level: dict[str, Any]) -> Any:
    import pandas

    if "categories" in level:
        categories = _level_from_json(level["categories"])
        return pandas.Index(
            pandas.Categorical.from_codes(level["codes"], categories, level["ordered"])
        )
    if "ordinals" in level:
        dtype: Any = pandas.api.types.pandas_dtype(level["dtype"])
        return pandas.Index(pandas.arrays.PeriodArray(np.array(level["ordinals"]), dtype=dtype))
    if "ticks" in level:
        times: Any = pandas.Index(np.array(level["ticks"], np.int64).view(level["dtype"]))
        return (
            times if level["zone"] is None else times.tz_localize("UTC").tz_convert(level["zone"])
        )
    if "left" in level:
        left, right = _level_from_json(level["left"]), _level_from_json(level["right"])
        return pandas.IntervalIndex.from_arrays(left, right, level["closed"])
    labels = [_label_from_json(label) for label in level["labels"]]
    try:
        return pandas.Index(labels, dtype=level["dtype"], tupleize_cols=False)
    except (ImportError, TypeError):  # a type of another pandas, or of a package that is absent
        return pandas.Index(labels, tupleize_cols=False)


def _label_to_json(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if isinstance(label, tuple):
        return [_label_to_json(part) for part in label]
    for kind, cls in _ISO_KINDS.items():
        if isinstance(label, cls):
            return {kind: label.isoformat()}
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _label_from_json(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(_label_from_json(part) for part in label)
    if not isinstance(label, dict):
        return label
    ((kind, text),) = label.items()
    return float(text) if kind == "float" else _ISO_KINDS[kind].fromisoformat(text)
