"""What every block offers. Code elsewhere asks for its form, never for its kind."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

from bayesmixed.common import Array
from bayesmixed.families.records import PriorChoice


class Form(Enum):
    """Of a block's precision. A dense one becomes diagonal in its eigenvectors."""

    DIAGONAL = auto()
    BY_LEVEL = auto()  # one small covariance, the same for each level of a factor
    BANDED = auto()
    SPARSE = auto()


class Hyperparameter(NamedTuple):
    """One entry of `Theta.penalty`: a standard deviation τ, or a shape such as a range."""

    label: str
    span: slice  # the columns of the matrix whose prior it sets
    strengths: float | Array  # their precisions gain these over τ²; zero for a shape
    role: str = "sd"  # or the shape's name
    # The τ at which the term has a root mean square of 1, or the shape's starting value.
    unit: float = 1.0
    held: float | None = None  # its value, if the formula sets it
    prior: PriorChoice | None = None  # a shape's default

    @property
    def is_sd(self) -> bool:
        return self.role == "sd"

    @property
    def key(self) -> str:
        """Tells it from the model's others."""
        return self.label if self.is_sd else f"{self.role}({self.label})"


class Block(ABC):
    """Coefficients that share a normal prior, and the parameters of that prior."""

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    @abstractmethod
    def form(self) -> Form: ...

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Its part of θ, if its columns lie in the matrix. A block by level has a root there, and
        a banded one has parameters beside the family's."""
        return []

    @property
    def obstacles(self) -> dict[str, str]:
        """The calls and options that cannot take it, each with the cause and the cure."""
        return {}
