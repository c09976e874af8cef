"""The differences between versions of ArviZ (0.23 and 1), PyMC (5 and 6) and nutpie."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def import_quietly(name: str) -> Any:
    """Import on first use, without ArviZ 0.23's announcement of its successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return importlib.import_module(name)


def container(groups: dict[str, Any]) -> Any:
    """Datasets by group, in the container that the installed ArviZ takes."""
    arviz = import_quietly("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return import_quietly("xarray").DataTree.from_dict(groups)


def dataset(idata: Any, group: str) -> Any:
    found = idata[group]
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def callback_model(callbacks: Any, size: int, starts: Any) -> Any:
    """C callbacks in the class that nutpie uses for PyMC's; None if that class has changed."""
    try:
        return import_quietly("nutpie.compile_pymc").CompiledPyMCModel(
            compiled_logp_func=callbacks.density,
            compiled_expand_func=callbacks.expand,
            initial_point_func=starts,
            user_data=callbacks.table,
            shared_data={"record": callbacks.record},
            n_expanded=size,
            shape_info=(["x"], [slice(size)], [(size,)]),
            _n_dim=size,
            _shapes={"x": (size,)},
            _coords={},
            dims={},
            **_optional_fields(),
        )
    except (AttributeError, ImportError, TypeError):
        return None


def _optional_fields() -> dict[str, Any]:
    fields = import_quietly("nutpie.compile_pymc").CompiledPyMCModel.__dataclass_fields__
    return dict.fromkeys(fields.keys() & {"logp_func", "expand_func", "shared_var_keys"})


@contextmanager
def uncompiled_arviz() -> Iterator[Any]:
    """ArviZ 0.23 would spend longer compiling its variance function than diagnosing a fit."""
    arviz = import_quietly("arviz")
    switch = getattr(arviz, "Numba", None) if arviz.__version__.startswith("0.") else None
    if switch is None or not switch.numba_flag:
        yield arviz
        return
    switch.disable_numba()
    try:
        yield arviz
    finally:
        switch.enable_numba()
