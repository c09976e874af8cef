"""Draws of a smooth's coefficients belong to one basis, so an `idata` says which that is."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.design.structure import Structure
from bayesmixed.latent.smooth import Smooth

_ATTRIBUTE = "basis_fingerprints"


def basis_marks(structure: Structure) -> dict[str, Array]:
    """Attributes for the posterior."""
    marks = [smooth.basis.fingerprint() for smooth in _with_bases(structure)]
    return {_ATTRIBUTE: np.concatenate(marks)} if marks else {}


def require_same_bases(structure: Structure, attributes: Mapping[str, Any]) -> None:
    """Only for a fit's `idata`. Releases that left the signs to LAPACK wrote no marks."""
    smooths = _with_bases(structure)
    if attributes.get("inference_library") != "bayesmixed" or not smooths:
        return
    theirs = np.asarray(attributes.get(_ATTRIBUTE, ()), dtype=float)
    for index, smooth in enumerate(smooths):
        size = len(ours := smooth.basis.fingerprint())
        if len(theirs) != size * len(smooths) or not are_alike(ours, theirs[index * size :][:size]):
            refuse_basis(smooth.label)


def are_alike(ours: Array, theirs: Array) -> bool:
    """But for the rounding of another processor, which eigenvectors magnify."""
    return bool(np.abs(ours - theirs).max() <= 1e-5 * np.abs(ours).max())


def refuse_basis(label: str) -> NoReturn:
    raise DataError(
        f"The draws of {label} belong to another basis than this model's, so they would give a "
        "wrong curve. They are from other rows, other options or an earlier release. Sample again, "
        "or keep the fit with save() and load(), whose file holds its own bases."
    )


def _with_bases(structure: Structure) -> list[Smooth]:
    """A sparse block's draws are by level."""
    return [smooth for smooth in structure.smooths if smooth.basis.size and not smooth.sparse_prior]
