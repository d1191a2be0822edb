"""Pinning the quadrature rules of a UFL form, so that its derivatives are those of its computed value."""

from collections import defaultdict
from typing import Any

import numpy as np

from ._shared import load


def with_fixed_quadrature(form: Any) -> list[Any]:
    """Forms that add up to this one, with each rule written out, since a derivative would get its own.

    None has two rules on one subdomain. FFCx would put those in one kernel, where it mixes up their values
    if one has a single point.
    """
    canonical = load("ufl.utils.sorting").canonicalize_metadata
    # UFL adds up the integrands that share a subdomain and metadata, and each sum gets one rule.
    places: dict[Any, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for integral in load("ufl.algorithms").expand_derivatives(form).integrals():
        marks = integral.subdomain_id()
        for mark in marks if isinstance(marks, tuple) else (marks,):
            sums = places[integral.ufl_domain(), integral.integral_type(), mark]
            sums[canonical(integral.metadata())].append(integral.reconstruct(subdomain_id=mark))
    parts: dict[int, list[Any]] = defaultdict(list)
    for sums in places.values():
        for index, terms in enumerate(sums.values()):
            metadata = terms[0].metadata() | _rule(terms)
            parts[index] += [term.reconstruct(metadata=metadata) for term in terms]
    return [load("ufl").Form(part) for part in parts.values()]


def _rule(terms: list[Any]) -> dict[str, Any]:
    algorithms = load("ufl.algorithms")
    for term in terms:
        for element in algorithms.extract_elements(term):
            if element.has_custom_quadrature:  # it rules the whole sum, but may drop out of a derivative
                points, weights = element.custom_quadrature()
                return {
                    "quadrature_rule": "custom",
                    "quadrature_points": points,
                    "quadrature_weights": weights,
                }
    if terms[0].metadata().get("quadrature_degree", -1) >= 0:
        return {}
    degree = max(np.max(algorithms.estimate_total_polynomial_degree(term)) for term in terms)
    scaling = load("ufl.algorithms.apply_integral_scaling").compute_integrand_scaling_factor(terms[0])
    return {"quadrature_degree": int(degree + np.max(scaling[1]))}
