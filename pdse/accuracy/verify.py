"""The large factor of an answer, and the defects that A itself shows in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import EPS, Array, column_norms, gram_factor, norm
from ..base.interruption import interruptibly, interruption_point
from ..dense.projection import DRAWS, Defects, Projection
from ..errors import InputError
from ..krylov.arnoldi import Arnoldi
from ..krylov.pencil import Pencil
from ..linalg.block_vectors import combine, gram, groups, hstack, inner, r_factor, subtract
from ..prepare.frame import Frame

_WORST_GRAM = 1e8  # chosen: the condition number up to which the normal equations serve
_DEFINITE = 1e-10  # chosen: enough for Cholesky, where the noise has dependent columns
# Chosen, above what the masses of finite elements do: only a few directions are magnified so much.
_MAGNIFIED = 30


def form_and_verify(
    arnoldi: Arnoldi, frame: Frame, side: Projection, rotation: Array, rank: int
) -> tuple[Array, list[Defects]]:
    """The factor V rotation[:, :rank], and the defects from products with that very factor.

    They are in the user's units, and then in the balanced ones if those differ.
    """
    pencil, V = arnoldi.pencil, arnoldi.basis.columns[:, : side.size]
    own = "defects", rank, side.rotation, side.relation, rotation
    defects = pencil.remembered(
        lambda: _defects(arnoldi, frame, side, rotation, rank),
        lambda: (*own, *frame.marks(arnoldi)),
    )
    # It is formed twice, by the same operations, so that it never takes memory beside the noise.
    factor = np.empty((len(V), rank), order="F")
    return _combined(V, side.to_basis(rotation)[:, :rank], factor), defects


@np.errstate(invalid="ignore")
def _defects(
    arnoldi: Arnoldi, frame: Frame, side: Projection, rotation: Array, rank: int
) -> list[Defects]:
    pencil, team, size, U = arnoldi.pencil, arnoldi.team, side.size, arnoldi.basis.columns
    mixing = side.to_basis(rotation)
    interruption_point()

    # noise = [A V rotation, E] - M U [[T; H] rotation, [E_m; 0]], which would be 0 in theory.
    noise = np.empty((len(U), size + arnoldi.source.shape[1]), order="F")
    _combined(U[:, :size], mixing[:, :rank], noise[:, :rank])
    _combined(U[:, :size], mixing[:, rank:], noise[:, rank:size])
    observed = arnoldi.observed(images := noise[:, :size])
    interruption_point()
    pencil.apply(images, out=images)
    noise[:, size:] = arnoldi.source
    source = np.vstack([side.source, np.zeros((len(side.H), side.source.shape[1]))])
    cross = _less_claims(
        pencil, U, side.to_basis(np.hstack([side.relation @ rotation, source])), noise
    )

    # The R factor of [M U, noise]. Since the large parts have been subtracted, a Gram matrix is
    # accurate enough, and far cheaper than a QR factorization; but not under the user's weights.
    corner = arnoldi.mass_gram if pencil.M else arnoldi.basis.gram
    of_noise = gram(team, noise)
    of_noise[np.diag_indices_from(of_noise)] *= 1 + _DEFINITE
    R_factors = [gram_factor(np.block([[corner, cross], [cross.T, of_noise]]))]
    rounded = pencil.rounding_of(arnoldi.source, combine(U, side.to_basis(source)))
    of_rounded = inner(team, U, pencil.apply_mass(rounded, transpose=True))
    inside = side.from_basis(_inside(arnoldi, (noise, rounded), np.hstack([cross, of_rounded])))
    relation_inside, *sources = np.hsplit(inside, [size, noise.shape[1]])
    initial = subtract(arnoldi.initial.copy("F"), U[:, :size], side.to_basis(side.initial))
    initial_inside = side.from_basis(inner(team, U, pencil.apply_inner_product(initial)))
    starts = hstack(initial, arnoldi.initial)
    loads = pencil.apply_mass(starts)
    products = [starts * loads]
    if frame.changes_norms:
        R_factors.insert(0, r_factor(team, frame.weigh(hstack(pencil.apply_mass(U), noise))))
        products.insert(0, frame.restore(starts) * frame.weigh(loads))
    del noise, images
    interruption_point()

    def defects(R: Array, products: Array) -> Defects:
        R = np.pad(R, [(0, R.shape[1] - len(R)), (0, 0)])
        of_basis, of_tail, of_noise, of_source = np.hsplit(R, np.cumsum([size, len(side.H), size]))
        initial_defects, initial_sizes = np.split(
            np.sqrt(np.abs(team.sum(products.sum(axis=0)))), 2
        )
        of_noise = of_noise @ rotation.T
        return Defects(
            basis=side.from_basis(of_basis[:size].T).T,
            relation=of_tail @ side.H + of_noise,
            source=of_source,
            noise=column_norms(of_noise),
            relation_inside=relation_inside @ rotation.T,
            source_inside=sources[0],
            initial_inside=initial_inside,
            source_rounding=sources[1],
            initial=initial_defects,
            initial_sizes=initial_sizes,
            outputs=rotation @ observed - side.outputs,
        )

    found = list(map(defects, R_factors, products))
    if pencil.M and team.any(_is_magnified(found[-1])):
        # The measurement rounds too, and that may have cancelled the one entry that counts.
        draws = (_rounded_anew(arnoldi, side, seed) for seed in range(20, 19 + DRAWS))
        resampled = tuple(found[-1].relation_inside + draw for draw in draws)
        found[-1] = replace(found[-1], resampled=resampled)
    return found


def _is_magnified(defects: Defects) -> bool:
    """Whether M^-1 makes far more of the noise than it would if M were well-conditioned."""
    inside = norm(defects.relation_inside) * column_norms(defects.basis).max(initial=0)
    return bool(inside > _MAGNIFIED * norm(defects.noise))


def _rounded_anew(arnoldi: Arnoldi, side: Projection, seed: int) -> Array:
    """The coefficients in U of M^-1 times other rounding errors of M U [T; H]."""
    pencil, U = arnoldi.pencil, arnoldi.basis.columns
    solved = combine(U, side.to_basis(side.relation))
    block = pencil.rounding_of(pencil.apply_mass(solved), solved, seed)
    cross = inner(pencil.team, U, pencil.apply_mass(block, transpose=True))
    return side.from_basis(_inside(arnoldi, [block], cross))


def _combined(V: Array, mixing: Array, out: Array) -> Array:
    if np.array_equal(mixing, np.eye(len(mixing))):
        out[:] = V
        return out
    for own in interruptibly(groups(out.shape[1])):
        combine(V, mixing[:, own], out[:, own])
    return out


def _less_claims(pencil: Pencil, U: Array, claims: Array, noise: Array) -> Array:
    """Subtract M U claims from the noise in place, and return (M U)^T noise. M U is never held."""
    if not pencil.M:
        return inner(pencil.team, U, subtract(noise, U, claims))
    # A unit of rounding is added: T's own may cancel exactly here, and M^-1 can magnify it.
    cross, unit = np.empty_like(claims), EPS * pencil.A.probe(seed=9)[:, 0]
    for own in interruptibly(groups(noise.shape[1])):
        block = combine(U, claims[:, own])
        interruption_point()
        pencil.M.apply(block, out=block)
        for column, claimed in zip(noise[:, own].T, block.T, strict=True):  # each stays in cache
            column -= claimed
            column += np.multiply(unit, claimed, out=claimed)
        interruption_point()
        cross[:, own] = inner(pencil.team, U, pencil.M.apply(noise[:, own], True, out=block))
    return cross


def _inside(arnoldi: Arnoldi, blocks: Sequence[Array], cross: Array) -> Array:
    """The coefficients in U of M^-1 blocks, by least squares from (M U)^T of them if that does."""
    pencil, masses = arnoldi.pencil, arnoldi.mass_gram
    if not pencil.M or masses.size == 0:
        return cross
    if arnoldi.team.on_root(np.linalg.cond, masses) < _WORST_GRAM:
        return np.linalg.solve(masses, cross)
    try:
        with pencil.solvers.unrecorded(), pencil.team.together():
            weighted = list(map(pencil.weigh, blocks))
    except InputError:  # M is singular to working precision in these directions
        return np.full_like(cross, np.inf)
    return np.hstack([inner(arnoldi.team, arnoldi.basis.columns, one) for one in weighted])
