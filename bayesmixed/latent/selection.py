"""Under ``select=True``, the prior that lets a linear term or a trend shrink to zero."""

from dataclasses import dataclass

from bayesmixed.latent.protocol import Block, Form, Hyperparameter


@dataclass(frozen=True)
class Selection(Block):
    """Columns of the matrix that would otherwise be unpenalised, with one τ."""

    term: str
    span: slice

    @property
    def label(self) -> str:
        return self.term

    @property
    def form(self) -> Form:
        return Form.DIAGONAL

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [Hyperparameter(self.term, self.span, 1.0)]
