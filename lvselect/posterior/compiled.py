"""numba's decorators, as the samplers use them. Importing this module loads numba."""

from __future__ import annotations

import functools
from typing import Any

import numba


def _compiler(**options: Any) -> Any:
    """numba's decorator, with its cache on disk wherever there is a folder to write it in."""
    njit: Any = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)

    def compile_lazily(function: Any) -> Any:
        try:
            return njit(cache=True)(function)
        except RuntimeError:  # a read-only install with no writable home
            return njit()(function)

    return compile_lazily


compiled = _compiler()
# For functions that allocate nothing. Counting references to all the arrays that they are handed
# would take ten times as long as their work.
leaf = _compiler(_nrt=False)


# The same, and free to reorder its sums, so that they use the processor's vector instructions.
vectorised = _compiler(_nrt=False, fastmath={"reassoc", "contract"})
