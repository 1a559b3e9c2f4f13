"""The saved file: JSON and NumPy arrays in a zip. docs/saving.rst describes the format.

The records' names and fields are the format. To change one, raise FORMAT, convert older
documents in `load`, and add a file of the new version to the tests.
"""

from __future__ import annotations

import dataclasses
import io
import json
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits, priors
from ..design.baseline import Baseline
from ..design.grid import Grid
from ..design.layout import Layout
from ..design.refit import Refit
from ..design.statistics import RegionStatistics
from ..errors import LVSelectError, SavedFileError
from ..formula.columns import Array, Coordinate, Schema, Term
from ..formula.expressions import Factor
from ..formula.recipe import Recipe
from ..posterior.posterior import Chain, Posterior
from ..version import __version__
from .fit import Fit, Settings

FORMAT = 1
_DOCUMENT = "lvselect.json"
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Fit, Settings, Schema, Term, Coordinate, Recipe, Factor, Layout, Grid, Baseline),
        *(RegionStatistics, Posterior, Chain, Refit, priors.Priors, priors.TwoLevel),
        *(priors.Normal, priors.ICAR, priors.PMOM, priors.Complexity),
    )
}


def _encode(value: Any, arrays: list[Array]) -> Any:
    """`value` as JSON, with its arrays appended to `arrays`. Raises TypeError if it cannot be."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if type(value) in _RECORDS.values():
        names = (
            Factor._fields
            if isinstance(value, Factor)
            else [f.name for f in dataclasses.fields(value)]
        )
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        return {"dict": [_encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(type(value).__name__)


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case list():
            return [_decode(item, archive) for item in value]
        case {"float": text}:
            return float(text)
        case {"array": number}:
            return _read_array(archive.read(f"arrays/{number}.npy"))
        case {"record": name, "fields": fields}:
            return _RECORDS[name](**{key: _decode(item, archive) for key, item in fields.items()})
        case {"dict": items}:
            return dict(_decode(items, archive))
        case {"tuple": items}:
            return tuple(_decode(items, archive))
    return value


def _read_array(content: bytes) -> Array:
    """Read a .npy member in place, so that a false header cannot make it allocate."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def _portable(recipe: Recipe) -> Recipe:
    """The recipe with the caller's constants, and only the names of its functions and modules."""
    context, unsaved = {}, list(recipe.unsaved)
    for name, value in recipe.context.items():
        try:
            _encode(value, [])
            context[name] = value
        except TypeError:
            unsaved.append(name)
    return dataclasses.replace(recipe, context=context, unsaved=unsaved)


def save(fit: Fit, refitted: Refit, path: str | os.PathLike[str]) -> None:
    arrays: list[Array] = []
    try:
        document = {
            "format": FORMAT,
            "version": __version__,
            "fit": _encode(dataclasses.replace(fit, recipe=_portable(fit.recipe)), arrays),
            "refit": _encode(refitted, arrays),
        }
    except TypeError as error:
        message = f"A transform in the formula keeps a {error}, which cannot be saved. Use pickle."
        raise SavedFileError(message) from None
    text = json.dumps(document)
    size = len(text) + sum(array.nbytes + 256 for array in arrays)
    limits.check(size, limits.SAVED_BYTES, "bytes for a saved file", "Use pickle for this result.")
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save in.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, text)
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w") as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> tuple[Fit, Refit]:
    name = repr(os.fspath(path))
    foreign = SavedFileError(f"{name} is not a saved lvselect result.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                if _DOCUMENT not in archive.namelist():
                    raise foreign
                size = sum(member.file_size for member in archive.infolist())
                remedy = "lvselect writes no such file."
                limits.check(size, limits.SAVED_BYTES, f"bytes in {name} once unpacked", remedy)
                document = json.loads(archive.read(_DOCUMENT))
                if document["format"] > FORMAT:
                    raise SavedFileError(
                        f"{name} has format {document['format']}, which is newer than this "
                        f"lvselect reads (format {FORMAT}). Upgrade lvselect."
                    )
                fit, refitted = (_decode(document[part], archive) for part in ("fit", "refit"))
        except LVSelectError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
        ) as error:
            raise SavedFileError(
                f"{name} is cut short or damaged ({error!r}). Copy or save it again."
            ) from None
    if not isinstance(fit, Fit) or not isinstance(refitted, Refit):
        raise foreign
    return fit, refitted
