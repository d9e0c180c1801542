"""The lower level as a composite s(x) + φ(x), of a smooth part and a term that may have kinks.

Only this folder knows whether there is a term, and which. A new kind of term is one subclass of
:class:`Composite`, named in ``KINDS``.
"""

from torch import Tensor

from maid_torch.lower.composite.active_set import ActiveSetComposite
from maid_torch.lower.composite.base import Composite
from maid_torch.lower.composite.composed import ComposedComposite
from maid_torch.lower.composite.proximal import ProximalComposite
from maid_torch.lower.composite.smooth import SmoothComposite
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.variables.terms import Terms

KINDS: list[type[Composite]] = [
    SmoothComposite,
    ComposedComposite,
    ActiveSetComposite,
    ProximalComposite,
]
"""A problem gets the first that suits it."""


def kind_for(terms: Terms, solver: str) -> type[Composite]:
    return next(kind for kind in KINDS if kind.suits(terms, solver))


def kind_of(evaluator: Evaluator) -> type[Composite]:
    return kind_for(evaluator.spec.terms, evaluator.spec.solver)


def composite(evaluator: Evaluator, span: slice | Tensor, plain: bool = False) -> Composite:
    """Return the lower level on some samples: if ``plain``, with autograd's derivatives."""
    energy = evaluator.spec.plain_lower if plain else evaluator.spec.lower
    return kind_of(evaluator)(energy, evaluator, span)
