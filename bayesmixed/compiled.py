"""numba kernels, which are cached on disk."""

import functools
import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.types.containers import Tuple
from numba.extending import intrinsic

from bayesmixed import deferred
from bayesmixed.views import as_argument

Function = TypeVar("Function", bound=Callable[..., Any])

_module_digests: dict[str, str] = {}


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("bayesmixed").warning(
        "bayesmixed is compiling. That takes up to a minute, and happens only the first "
        "time that you fit each kind of model."
    )


class _OptionalCache(FunctionCache):
    """A cache whose unreadable files or full disk cost time, but never the fit."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            if (found := super().load_overload(signature, context)) is not None:
                return found
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            with suppress(OSError):
                self.flush()  # or the index might point to older code

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba's own key pickles the kernels in a closure, which differ from process to process.
        # The name stands for them, and for the code.
        return signature, codegen.magic_tuple()


def _cache_if_possible(compiled: Any, function: Callable[..., Any]) -> None:
    with suppress(RuntimeError):  # numba found no folder that it may write to
        compiled._cache = _OptionalCache(function)


def _digest(function: Any) -> str:
    """Hash a kernel's source file together with those of the kernels that it imports."""
    module = function.__module__
    if module not in _module_digests:
        imported = {getattr(item, "__module__", None) for item in function.__globals__.values()}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for name in sorted(_module_digests.keys() & imported):
            digest.update(_module_digests[name].encode())
        _module_digests[module] = digest.hexdigest()[:10]
    return _module_digests[module]


def _enclosed(function: Any) -> str:
    """Tells apart the kernels that one function makes around different kernels."""
    if not function.__closure__:
        return ""
    contents = [cell.cell_contents for cell in function.__closure__]
    names = [getattr(own, "__qualname__", None) or repr(own) for own in contents]
    return "_" + hashlib.sha256(" ".join(names).encode()).hexdigest()[:10]


def _compiled(function: Function, inlined: bool = False, ordered: bool = False) -> Function:
    # numba's cache watches a kernel's own file only, and would serve stale code after a
    # change to a kernel that it calls. The name is part of the cache's key.
    function.__qualname__ += "_" + _digest(function) + _enclosed(function)
    compiled = deferred.jit(
        function,
        fastmath={"contract"} if ordered else {"reassoc", "contract"},
        nogil=True,
        forceinline=inlined,
        error_model="numpy",
        no_cfunc_wrapper=True,
    )
    _cache_if_possible(compiled, function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function on first use."""
    return _compiled(function)


def inlined_kernel(function: Function) -> Function:
    """A kernel that runs once a row, where the call itself would cost too much."""
    return _compiled(function, inlined=True)


def ordered_kernel(function: Function) -> Function:
    """An inlined kernel whose sums must be taken as they are written."""
    return _compiled(function, inlined=True, ordered=True)


class Slot:
    """A place in a kernel for any other kernel with these types, which it calls by address.

    So the caller is compiled once, and a model compiles only the kernels that it puts there.
    """

    def __init__(self, result: Any, *examples: Any) -> None:
        result = result if isinstance(result, numba.types.Type) else numba.typeof(result)
        arguments = tuple(map(numba.typeof, examples))
        self._result, self._arguments = result, arguments

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention, given = context.call_conv, cgutils.unpack_tuple(builder, values[1])
            function_type = convention.get_function_type(result, arguments)
            function = builder.inttoptr(values[0], function_type.as_pointer())
            status, found = convention.call_function(builder, function, result, arguments, given)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return found

        # In a kernel: call(address, (first argument, second argument, ...)).
        self.call: Any = intrinsic(
            lambda typing, address, given: (result(numba.int64, Tuple(arguments)), generate)
        )

    @classmethod
    def like(cls, function: Any, *examples: Any) -> "Slot":
        """For kernels that return what this one does."""
        arguments = tuple(map(numba.typeof, examples))
        function.compile(arguments)
        return cls(function.overloads[arguments].signature.return_type, *examples)

    def address_of(self, function: Any) -> int:
        """Where a kernel's machine code lies in this process."""
        function.compile(self._arguments)
        compiled = function.overloads[self._arguments]
        assert compiled.signature.return_type == self._result
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def as_table(record: Any, rows: Iterable[tuple[Any, ...]]) -> Any:
    """Named tuples of numbers as one array, in whose rows a kernel finds the same names."""
    return np.array(list(rows), dtype=list(record.__annotations__.items()))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, for C code to call."""
    types = signature.args, signature.return_type
    compiled = CFunc(function, types, locals={}, options={"error_model": "numpy"})
    _cache_if_possible(compiled, function)
    compiled.compile()
    return compiled


def bound(function: Any, model: Any) -> Callable[[Any], Any]:
    """A kernel of (vector, model) with its types settled once, since inferring them is slow."""
    argument = as_argument(model)
    compiled = function.compile((numba.float64[::1], numba.typeof(argument)))
    return lambda x: compiled(x, argument)
