"""numba's decorators, as the samplers use them. Importing this module loads numba."""

from __future__ import annotations

import functools
from typing import Any

import numba


def _offered(**options: Any) -> dict[str, Any]:
    """The undocumented `options` of numba that this version has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _compiler(**options: Any) -> Any:
    """numba's decorator, with its cache on disk wherever there is a folder to write it in."""
    njit: Any = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)

    def compile_lazily(function: Any) -> Any:
        try:
            return njit(cache=True)(function)
        except RuntimeError:  # a read-only install with no writable home
            return njit()(function)

    return compile_lazily


#: For functions that Python calls.
compiled = _compiler(**_offered(no_cfunc_wrapper=True))
# Unpacking tuples of many arrays from Python takes longer to compile than most functions' bodies.
_INNER = _offered(no_cfunc_wrapper=True, no_cpython_wrapper=True)
#: For functions that only compiled ones call, and that allocate nothing. Counting references to all
#: the arrays that they are handed would take ten times as long as their work.
leaf = _compiler(**_INNER, **_offered(_nrt=False))
#: The same, and free to reorder its sums, so that they use the processor's vector instructions.
vectorised = _compiler(**_INNER, **_offered(_nrt=False), fastmath={"reassoc", "contract"})
#: For functions with few callers, which take in their code. numba would otherwise optimise them,
#: with all that they call, once alone and once more in each caller.
merged = _compiler(inline="always")
