"""The candidates for several variables: linear models of coregionalisation, each with a nugget."""

from __future__ import annotations

from fieldblup.model.kernels import Coregional, Exponential, Kernel, Matern52, Nugget, Sum, Term
from fieldblup.selection.candidates.domain import Domain


def own_structure(variables: Coregional, alone: Kernel) -> Kernel:
    """The joint kernel with the structures that the first variable has `alone`. It keeps their lengths."""
    return variables * (_structures(alone) + Nugget())


def joint_kernels(variables: Coregional, alone: Kernel, domain: Domain) -> dict[str, Kernel]:
    """The candidates by name, given the fitted kernel of the first variable `alone`.

    If that is isotropic and exponential, its length is fitted again for all the variables.
    """
    factors = _structures(alone).factors
    if all(type(factor) is Exponential and not isinstance(factor.length, dict) for factor in factors):
        kernels = {"exponential": variables * (domain.radial(Exponential) + Nugget())}
    else:
        kernels = {"the data's own structure": own_structure(variables, alone)}
    kernels["nested"] = variables * (domain.radial(Matern52) + domain.radial(Exponential) + Nugget())
    return kernels


def _structures(kernel: Kernel) -> Kernel:
    """The terms that are no nugget, with their variances open."""
    terms = [term for term in kernel.terms if not any(factor.white for factor in term.factors)]
    return Sum(Term(None, term.factors) for term in terms)
