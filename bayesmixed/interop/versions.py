"""The differences between versions of ArviZ (0.23 and 1), PyMC (5 and 6) and nutpie."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayesmixed.interop.imports import import_quietly

_switching_numba = threading.RLock()

# By PyMC's names, which are also ours.
NUTPIE_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}


def container(groups: dict[str, Any]) -> Any:
    """Datasets by group, in the container that the installed ArviZ takes."""
    arviz = import_quietly("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return import_quietly("xarray").DataTree.from_dict(groups)


def dataset(idata: Any, group: str) -> Any:
    node = idata[group]
    return node.to_dataset() if hasattr(node, "to_dataset") else node


def groups_of(idata: Any) -> dict[str, Any]:
    """The datasets in either container, by group; none for anything else."""
    xarray = import_quietly("xarray")
    if isinstance(idata, xarray.DataTree):
        return {group: dataset(idata, group) for group in idata.children}
    members = getattr(idata, "__dict__", {})
    return {name: member for name, member in members.items() if isinstance(member, xarray.Dataset)}


def with_groups(idata: Any, groups: dict[str, Any]) -> Any:
    """A new container that has these groups too, in place of any with their names."""
    xarray = import_quietly("xarray")
    if not isinstance(idata, xarray.DataTree):
        return type(idata)(attrs=dict(idata.attrs), **(groups_of(idata) | groups))
    tree = idata.copy(deep=False)
    for group, values in groups.items():
        tree[group] = xarray.DataTree(values)
    return tree


def refitted_loo(wrapper: Any, loo: Any, limit: float) -> Any:
    """ArviZ's ``reloo``, for the points whose Pareto k is above the limit."""
    arviz = import_quietly("arviz")
    if not arviz.__version__.startswith("0."):
        return arviz.reloo(wrapper, loo, k_threshold=limit, pointwise=True)
    loo = arviz.reloo(wrapper, loo, k_thresh=limit, verbose=False)
    loo["warning"] = bool((loo.pareto_k > limit).any())
    return loo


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
    # The switch is global, so threads take turns.
    with _switching_numba:
        if switch is None or not switch.numba_flag:
            yield arviz
            return
        switch.disable_numba()
        try:
            yield arviz
        finally:
            switch.enable_numba()
