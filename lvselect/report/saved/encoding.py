"""Values as tagged JSON and numeric arrays, and back. Decoding evaluates nothing."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...datatypes import Array
from . import records

_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def encode(value: Any, arrays: list[Array]) -> Any:
    """`value` as JSON, with its arrays appended to `arrays`. Raises TypeError if it cannot be."""

    def each(*items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"time": [value.dtype.str, int(value.astype(np.int64))]}
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in records.NAMES:
        name, fields = records.to_fields(value)
        return {"record": name, "fields": dict(zip(fields, each(*fields.values()), strict=True))}
    match value:
        case np.ndarray() if value.dtype.kind in "biuf":
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case np.ndarray() if value.dtype.kind in "UOmM" and value.ndim == 1:
            return {"objects": each(*value)}
        case sparse.csr_array():
            return {"sparse": each(value.data, value.indices, value.indptr, value.shape)}
        case list():
            return each(*value)
        # A defaultdict or a named tuple would come back without what makes it one.
        case dict() if not hasattr(value, "__missing__"):
            return {"dict": each(*map(list, value.items()))}
        case tuple() | set() | frozenset() if type(value).__name__ in _COLLECTIONS:
            return {type(value).__name__: each(*value)}
        case range():
            return {"range": [value.start, value.stop, value.step]}
        case pd.Timestamp():
            zone = value.tz and (getattr(value.tz, "key", None) or value.strftime("%z"))
            return {"timestamp": each(value.to_datetime64(), zone)}
        case datetime.datetime():
            return encode(pd.Timestamp(value), arrays)
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.timedelta():
            return {"duration": encode(pd.Timedelta(value).to_timedelta64(), arrays)}
        case pd.Series() if not isinstance(value.dtype, pd.CategoricalDtype):
            return {"series": each(*value), "index": each(*value.index)}
        case pd.Index():
            return {"labels": each(*value)}
    raise TypeError(type(value).__name__)


def decode(value: Any, read_array: Callable[[int], Array], version: int) -> Any:
    """The inverse of `encode`, for a file of format `version`."""

    def inner(item: Any) -> Any:
        return decode(item, read_array, version)

    match value:
        case list():
            return [inner(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"array": number}:
            return read_array(number)
        case {"record": name, "fields": fields}:
            return records.from_fields(name, {k: inner(v) for k, v in fields.items()}, version)
        case {"dict": items}:
            return dict(inner(items))
        case {"objects": items}:
            return np.array(inner(items))
        case {"sparse": [*parts, shape]}:
            matrix = sparse.csr_array(tuple(inner(parts)), shape=inner(shape), copy=True)
            matrix.check_format()
            return matrix
        case {"range": ends}:
            return range(*ends)
        case {"time": [kind, count]}:
            return np.int64(count).astype(kind if kind[1] in "mM" else "not a time")
        case {"timestamp": [moment, zone]}:
            stamp = pd.Timestamp(inner(moment))
            return stamp.tz_localize("UTC").tz_convert(zone) if zone else stamp
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"duration": span}:
            return pd.Timedelta(inner(span))
        case {"series": items, "index": labels}:
            return pd.Series(inner(items), pd.Index(inner(labels)))
        case {"labels": items}:
            return pd.Index(inner(items))
        case dict():
            ((tag, items),) = value.items()
            return _COLLECTIONS[tag](inner(items))
    return value
