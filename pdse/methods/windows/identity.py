"""Whether a checkpoint of windows is of this problem.

It holds X itself, which no later test can trace back to its data. So all data are compared: tables
exactly, and the rest by products with fixed pseudo-random vectors, over the whole span.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, norm, ratio
from ...base.side import Side
from ...dense.source import NODES, WEIGHTS
from ...equations.varying_terms import Values, VaryingTerms
from ...io.checkpoint.schema import WindowState
from ...linalg.block_vectors import hstack, inner
from ...linalg.convert import is_function
from ...parallel.sides import Sides
from ...prepare.plan import Plan
from .space import WindowSpace

_PARTS = 128  # of the span; a function is compared at one time in each, and by its integral there
_ROUNDING = 1e-11  # chosen: of a sum over the rows, on another number of ranks


@dataclass(frozen=True)
class _Fingerprint:
    values: Array
    allowed: float  # the norm of a change that rounding and another fit may cause


def _projections(space: WindowSpace) -> dict[str, Array]:
    """Of the side's matrices in the user's units."""
    pencil, given = space.pencil.typical, space.given
    units, v = given.frame.units, hstack(*map(pencil.A.probe, (2, 3, 4)))
    of_unknowns, of_equations = (
        np.ldexp(v, powers[:, None]) for powers in (units.unknowns, units.equations)
    )
    x = units.balance_unknowns(v[:, :1])
    images = hstack(*(term.apply(x) for term in space.pencil.terms))
    return {
        "operator": inner(space.team, of_equations, images),
        "mass": inner(space.team, of_equations, pencil.apply_mass(x)),
        "source": inner(space.team, of_equations, given.source),
        "initial": inner(space.team, of_unknowns, given.initial),
        "couplings": inner(
            space.team, of_equations, hstack(x[:, :0], *(N.apply(x) for N in given.couplings))
        ),
        "outputs": inner(space.team, x, given.outputs),
    }


def _of_constant(values: Array, tolerance: float = _ROUNDING) -> _Fingerprint:
    return _Fingerprint(values, tolerance * norm(values))


def _over_time(
    name: str, function: Callable[[Values], Array], terms: VaryingTerms, tolerance: float
) -> dict[str, _Fingerprint]:
    """`function` gives a stack, with an entry for each time."""
    times, ends = (np.arange(_PARTS) + 0.382) / _PARTS, np.linspace(0, terms.span, _PARTS + 1)
    samples = np.array([function(terms.on_step(u, 0.0, np.zeros(1))) for u in times * terms.span])
    integrals, sizes = np.zeros((2, _PARTS, samples[0].size))
    for part, (first, last) in enumerate(itertools.pairwise(ends.tolist())):
        for start, stop in itertools.pairwise(terms.mesh(first, last).tolist()):
            values = function(terms.on_step(start, stop - start, NODES)).reshape(len(NODES), -1)
            integrals[part] += (stop - start) * WEIGHTS @ values
            sizes[part] += (stop - start) * WEIGHTS @ np.abs(values)
    return {
        name: _Fingerprint(samples, tolerance * max(norm(samples), norm(sizes) / ends[1])),
        f"{name}, between some times": _Fingerprint(integrals, tolerance * norm(sizes)),
    }


def _term_at(P: Array, name: str, values: Values) -> Array:
    return P @ values.equation.matrices[name] @ P.T


def _of_operator(
    side: Side, images: Array, terms: VaryingTerms, plan: Plan, tolerance: float
) -> dict[str, _Fingerprint]:
    """Each term by itself too, since a small one may matter beside a stiff one."""
    name = side.operator
    is_separated = is_function(plan.data.sides[side].varying)
    if is_separated:  # into terms that another run would choose otherwise, of which one is exact
        tolerance = _ROUNDING + tolerance * float(ratio(norm(images[:, 1:]), norm(images)))
    found = _over_time(name, lambda one: (images @ one.coefficients[side].T).T, terms, tolerance)
    if is_separated:
        return found
    for k, curve in enumerate(terms.operators[side]):
        term = f"term {k} of {name}"
        if curve.fit.is_constant:
            found[term] = _of_constant(images[:, k] * curve.fit.shapes.item())
        else:
            found[term] = _of_constant(images[:, k])
            found |= _over_time(
                f"the coefficient of {term}",
                lambda one, k=k: one.coefficients[side][:, k],  # type: ignore[misc]
                terms,
                tolerance,
            )
    return found


@dataclass(frozen=True)
class WindowIdentity:
    settings: dict[str, list[float]]
    fingerprints: dict[str, _Fingerprint]

    @classmethod
    def of(cls, spaces: Sides[WindowSpace], terms: VaryingTerms, plan: Plan) -> WindowIdentity:
        """Collective."""
        options, axis = plan.options, plan.axis
        settings = {
            "shape": spaces.collect(lambda space: float(space.pencil.typical.A.size)),
            "t_span": [axis.start, axis.end, axis.sign],
            "periodic": [float(options.periodic)],
            "dense_output": [float(options.dense_output)],
            "t_eval": axis.outputs.tolist(),
            "rtol": [options.rtol],
            "atol": [options.atol],
        }
        for name, digest in plan.tables.items():
            settings[f"the table of {name}"] = np.frombuffer(digest, "<u4").astype(float).tolist()

        sides, tolerance = spaces.collect(_projections), max(0.1 * min(options.rtol, 1e-3), 1e-9)
        left, right = sides[0], sides[-1]
        # The key of a further term is there in any case, since a saved one may have such a term.
        found = {"quadratic": _of_constant(np.zeros((1, 1)))}
        found |= {
            "initial": _of_constant(
                left["initial"] @ terms.initial_core @ right["initial"].T, tolerance
            )
        }
        found["terms"] = _of_constant(left["couplings"] * right["couplings"])
        for name, core in terms.equation.matrices.items() if terms.equation.has_term else ():
            P, key = left["outputs"], name.removesuffix("_core")
            if any(terms.term):
                found |= _over_time(key, functools.partial(_term_at, P, name), terms, tolerance)
            else:
                found[key] = _of_constant(P @ core @ P.T, tolerance)
        found |= _over_time(
            "source", lambda one: left["source"] @ one.source @ right["source"].T, terms, tolerance
        )
        for side, own in zip(spaces.all, sides, strict=True):
            found |= _of_operator(side, own["operator"], terms, plan, tolerance)
            found[side.mass] = _of_constant(own["mass"], tolerance)
        return cls(settings, found)

    @property
    def stored_fingerprints(self) -> dict[str, list[float]]:
        return {name: one.values.ravel().tolist() for name, one in self.fingerprints.items()}

    def differences(self, saved: WindowState) -> Iterator[str]:
        for name, values in self.settings.items():
            if saved.settings.get(name, values) != values:
                yield name
        for name, now in self.fingerprints.items():
            then = np.array(saved.fingerprints.get(name, now.values.ravel()))
            if then.size != now.values.size or not norm(then - now.values.ravel()) <= now.allowed:
                yield name
