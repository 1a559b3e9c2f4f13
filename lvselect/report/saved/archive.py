"""The saved file: JSON and NumPy arrays in a zip. docs/saving.rst describes the format."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ... import limits
from ...data.objects import digest
from ...data.recipe import Recipe
from ...datatypes import Array
from ...design.coordinate.sampling import Sampling
from ...errors import LVSelectError, SavedFileError, warn_user
from ...estimates.averages.record import Averages
from ...estimates.bands import Bands
from ...estimates.by_band.record import BandEffects
from ...fit import Fit
from ...permutation.record import PermutationTest
from ...prediction.refit import Refit
from ...version import __version__
from .encoding import decode, encode
from .old_baselines import old_bridges
from .old_faults import known_faults
from .records import FORMAT

Target = str | os.PathLike[str] | IO[bytes]
_DOCUMENT = "lvselect.json"
#: The parts of a file, and the first format that has each.
_SINCE = {"fit": 1, "refit": 1, "bands": 2, "test": 3, "sampling": 3, "averages": 4}
_SINCE |= {"unshrunk_refit": 4, "band_effects": 5}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, LookupError),
    *(TypeError, ValueError, AttributeError, OverflowError),
)


class Contents(NamedTuple):
    fit: Fit
    refit: Refit
    bands: Bands | None  # from format 2 on
    test: PermutationTest | None  # from format 3 on
    sampling: Sampling | None  # likewise, with groups
    averages: Averages | None  # from format 4 on
    unshrunk_refit: Refit | None  # likewise, with fixed knots
    band_effects: BandEffects | None  # from format 5 on, with one coordinate


def _portable(recipe: Recipe) -> Recipe:
    """The recipe with the caller's constants, and only names and digests of its other objects."""
    context, unsaved, digests = {}, list(recipe.unsaved), dict(recipe.digests)
    for name, value in recipe.context.items():
        try:
            encode(value, [])
            context[name] = value
        except TypeError:
            unsaved.append(name)
            digests[name] = digest(value)
    return dataclasses.replace(recipe, context=context, unsaved=unsaved, digests=digests)


def _write(file: IO[bytes], text: str, arrays: list[Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, text)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def _check_binary(file: Any, mode: str) -> None:
    if isinstance(file, io.TextIOBase):
        raise SavedFileError(f"A saved result is binary. Open the file with the mode {mode!r}.")


def save(contents: Contents, path: Target) -> None:
    fit, refitted, bands, test, sampling, averages, unshrunk_refit, band_effects = contents
    arrays: list[Array] = []
    bands = bands and dataclasses.replace(bands, least_tails=bands.drawn_tails)
    try:
        document = {
            "format": FORMAT,
            "version": __version__,
            "fit": encode(dataclasses.replace(fit, recipe=_portable(fit.recipe)), arrays),
            "refit": encode(refitted, arrays),
            "bands": encode(bands, arrays),
            "test": encode(test, arrays),
            "sampling": encode(sampling, arrays),
            "averages": encode(averages, arrays),
            "unshrunk_refit": encode(unshrunk_refit, arrays),
            "band_effects": encode(band_effects, arrays),
        }
    except TypeError as error:
        message = f"A transform in the formula keeps a {error}, which cannot be saved. Use pickle."
        raise SavedFileError(message) from None
    text = json.dumps(document)
    size = len(text) + sum(array.nbytes + 256 for array in arrays)
    limits.check(size, limits.SAVED_BYTES, "bytes for a saved file", "Use pickle for this result.")
    if not isinstance(path, str | bytes | os.PathLike):
        _check_binary(path, "wb")
        _write(buffer := io.BytesIO(), text, arrays)  # the file may not be able to seek
        path.write(buffer.getvalue())
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save in.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            _write(file, text, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _array_of(content: bytes) -> Array:
    """Read a .npy member in place, so that a false header cannot make it allocate."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def _read(archive: zipfile.ZipFile, name: str) -> Contents:
    size = sum(member.file_size for member in archive.infolist())
    remedy = "lvselect writes no such file."
    limits.check(size, limits.SAVED_BYTES, f"bytes in {name} once unpacked", remedy)
    document = json.loads(archive.read(_DOCUMENT))
    if (version := document["format"]) > FORMAT:
        raise SavedFileError(
            f"{name} has format {version}, which is newer than this lvselect reads "
            f"(format {FORMAT}). Upgrade lvselect."
        )
    seen = set()

    def read_array(number: int) -> Array:
        # Each member is read once, so the limit on the members' sizes bounds the memory.
        if (member := f"arrays/{number}.npy") in seen:
            raise ValueError(f"{member} is named twice")
        seen.add(member)
        return _array_of(archive.read(member))

    parts = [document[name] if version >= first else None for name, first in _SINCE.items()]
    contents = Contents(*(decode(part, read_array, version) for part in parts))
    if isinstance(contents.fit, Fit):
        for text in known_faults(contents.fit, contents.averages is not None, version):
            contents.fit.notes.append(text)
            warn_user(text)
    return contents


def load(path: Target) -> Contents:
    if isinstance(path, str | bytes | os.PathLike):
        with open(path, "rb") as file:
            return _load(file, repr(os.fspath(path)))
    _check_binary(path, "rb")
    content = io.BytesIO()  # the file may not be able to seek
    while chunk := path.read(2**20):
        content.write(chunk)
        limits.check(content.tell(), limits.SAVED_BYTES, "bytes in the file", "It is not ours.")
    content.seek(0)
    return _load(content, repr(path.name) if hasattr(path, "name") else "The file")


def _load(file: IO[bytes], name: str) -> Contents:
    foreign = SavedFileError(f"{name} is not a saved lvselect result.")
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    try:
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise foreign
            contents = _read(archive, name)
    except LVSelectError:
        raise
    except _DAMAGE as error:
        raise SavedFileError(
            f"{name} is cut short or damaged ({error!r}). Copy or save it again."
        ) from None
    if not isinstance(contents.fit, Fit) or not isinstance(contents.refit, Refit):
        raise foreign
    if contents.refit.bridges is None:
        grids = [part.grid for part in (contents.test, contents.bands) if part is not None]
        bridges = old_bridges(contents.fit, contents.refit, grids)
        return contents._replace(refit=dataclasses.replace(contents.refit, bridges=bridges))
    return contents
