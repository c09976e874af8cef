"""The differences between versions of ArviZ (0.23 and 1), PyMC (5 and 6) and nutpie."""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.interop.imports import import_quietly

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


def elpd_data(
    elpd: Array,
    within_sample: Array,
    pareto_k: Array,
    labels: dict[str, Any],
    draws: int,
    limit: float,
) -> Any:
    """Pointwise scores, in the form that the installed ArviZ's ``loo`` gives them."""
    arviz, xarray = import_quietly("arviz"), import_quietly("xarray")
    is_old = arviz.__version__.startswith("0.")
    total, se = elpd.sum(), np.sqrt(len(elpd) * elpd.var(ddof=0 if is_old else 1))
    sizes = {
        "n_samples": draws,
        "n_data_points": len(elpd),
        "warning": bool((pareto_k > limit).any()),
    }
    pointwise, shapes = (
        xarray.DataArray(values, labels, list(labels)) for values in (elpd, pareto_k)
    )
    freedom, last = within_sample.sum() - total, {"scale": "log", "good_k": limit}
    if is_old:
        fields = {"elpd_loo": total, "se": se, "p_loo": freedom} | sizes
        fields |= {
            "loo_i": pointwise.rename("loo_i"),
            "pareto_k": shapes.rename("pareto_shape"),
        } | last
        return arviz.ELPDData(list(fields.values()), list(fields))
    utils = import_quietly("arviz_stats.utils")
    kind = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
    return kind(elpd=total, se=se, p=freedom, elpd_i=pointwise, pareto_k=shapes, **sizes, **last)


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


def pointwise_elpd(scores: Any) -> Any:
    """Of the result of ``loo``, as a Series by the labels of what was left out."""
    values = scores.elpd_i if hasattr(scores, "elpd_i") else scores.loo_i
    series = values.to_series()
    return series if series.index.is_unique else series.reset_index(drop=True)
