"""Independent normal effects that the data tie together, from standardised coordinates.

A site's effects on abundance and on detection explain the same counts, so each is known only given the
other. Such effects form a block, with sds S, an information matrix I and precision-weighted means h. With
L Lᵀ = 1 + S I S, the effects are e = S u, where u = L⁻ᵀ (w + z) and w = L⁻¹ S h. Then z is about standard
normal at any sds. For a block of one, this is `independent.py`. Any I and h give the same posterior.

Eight blocks are worked at once. Each has every member, and one that it lacks has I = h = z = 0.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Array, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import flattened, lane_sum, load, root, splat, store
from mcmc_engine.kernels.numerics.elementary import log
from mcmc_engine.kernels.posterior.pseudo_data import PseudoData, pull_back_weighted_means, set_weighted_means

# Planes: h, z, w, u and e, and then the gradients by e, z and h.
_H, _Z, _W, _U, _E, _BY_E, _BY_Z, _BY_H = range(8)
PLANES = 8


class CoupledData(NamedTuple):
    sd_slots: Integers  # (members,)
    slots: Integers  # (effects,), unsigned: in the values
    places: Integers  # (effects,), unsigned: in a plane
    information: Array  # (batches, members, members, 8)
    pseudo: PseudoData
    # Scratch.
    sds: Vector
    factors: Array  # L, like the information, with each diagonal entry inverted
    planes: Array  # (PLANES, batches, members, 8)
    shrinks: Matrix  # (batches, 8): 1 / det L
    by_factor: Array  # (members, members, 8)
    by_sds: Matrix  # (members, 8)


@inner_kernel
def _factorise(information: Array, sds: Vector, factor: Array) -> None:
    for i in range(sds.size):
        for j in range(i + 1):
            entry = load(information, (i, j)) * (sds[i] * sds[j])
            for k in range(j):
                entry -= load(factor, (i, k)) * load(factor, (j, k))
            store(factor, (i, j), entry * load(factor, (j, j)) if j < i else 1.0 / root(entry + 1.0))


@inner_kernel
def _solve_lower(factor: Array, vector: Matrix) -> None:
    for i in range(vector.shape[0]):
        entry = load(vector, i)
        for k in range(i):
            entry -= load(factor, (i, k)) * load(vector, k)
        store(vector, i, entry * load(factor, (i, i)))


@inner_kernel
def _solve_upper(factor: Array, vector: Matrix) -> None:
    members = vector.shape[0]
    for done in range(members):
        i = members - 1 - done
        entry = load(vector, i)
        for k in range(i + 1, members):
            entry -= load(factor, (k, i)) * load(vector, k)
        store(vector, i, entry * load(factor, (i, i)))


@bound_kernel
def set_coupled(standard: Vector, values: Vector, data: CoupledData) -> float:
    """Return the log density of z."""
    sds, planes, places, squares = data.sds, data.planes, data.places, splat(0.0)
    set_weighted_means(data.pseudo, values)
    for i in range(sds.size):
        sds[i] = values[data.sd_slots[i]]
    weighted_means, normals, effects = flattened(planes[_H]), flattened(planes[_Z]), flattened(planes[_E])
    for j in range(places.size):
        weighted_means[places[j]], normals[places[j]] = data.pseudo.weighted_mean[j], standard[j]
    for batch in range(planes.shape[1]):
        factor, w, u, shrink = data.factors[batch], planes[_W, batch], planes[_U, batch], splat(1.0)
        _factorise(data.information[batch], sds, factor)
        for i in range(sds.size):
            store(w, i, load(planes, (_H, batch, i)) * sds[i])
        _solve_lower(factor, w)
        for i in range(sds.size):
            store(u, i, load(w, i) + load(planes, (_Z, batch, i)))
        _solve_upper(factor, u)
        for i in range(sds.size):
            store(planes, (_E, batch, i), load(u, i) * sds[i])
            squares += load(u, i) * load(u, i)
            shrink *= load(factor, (i, i))
        store(data.shrinks, batch, shrink)
    for j in range(places.size):
        values[data.slots[j]] = effects[places[j]]
    total, shrinks = -0.5 * lane_sum(squares), flattened(data.shrinks)
    for j in range(shrinks.size):
        total += log(shrinks[j])
    return total


@inner_kernel
def _pull_back_factor(
    information: Array, sds: Vector, factor: Array, by_factor: Array, by_sds: Matrix
) -> None:
    """`_factorise` in reverse. by_factor, which it spoils, is by the entries of L itself."""
    for done in range(sds.size):
        i = sds.size - 1 - done
        for before in range(i + 1):
            j = i - before
            by_entry = load(by_factor, (i, j)) * load(factor, (j, j))
            if j < i:
                store(by_factor, (j, j), load(by_factor, (j, j)) - by_entry * load(factor, (i, j)))
            else:
                by_entry *= 0.5
            for k in range(j):
                store(by_factor, (i, k), load(by_factor, (i, k)) - by_entry * load(factor, (j, k)))
                store(by_factor, (j, k), load(by_factor, (j, k)) - by_entry * load(factor, (i, k)))
            by_entry *= load(information, (i, j))
            store(by_sds, i, load(by_sds, i) + by_entry * sds[j])
            store(by_sds, j, load(by_sds, j) + by_entry * sds[i])


@bound_kernel
def pull_back_coupled(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: CoupledData
) -> None:
    sds, planes, places, by_factor, by_sds = data.sds, data.planes, data.places, data.by_factor, data.by_sds
    by_effects = flattened(planes[_BY_E])
    for j in range(places.size):
        by_effects[places[j]] = by_values[data.slots[j]]
    for i in range(sds.size):
        store(by_sds, i, 0.0)
    for batch in range(planes.shape[1]):
        factor, w, u = data.factors[batch], planes[_W, batch], planes[_U, batch]
        by_e, by_z, by_h = planes[_BY_E, batch], planes[_BY_Z, batch], planes[_BY_H, batch]
        for i in range(sds.size):
            store(by_z, i, load(by_e, i) * sds[i] - load(u, i))
        _solve_lower(factor, by_z)
        for i in range(sds.size):
            store(by_h, i, load(by_z, i))
        _solve_upper(factor, by_h)  # so far by S h
        for i in range(sds.size):
            for j in range(i + 1):
                store(by_factor, (i, j), 0.0 - load(u, i) * load(by_z, j) - load(by_h, i) * load(w, j))
            store(by_factor, (i, i), load(by_factor, (i, i)) - load(factor, (i, i)))
            direct = load(by_e, i) * load(u, i) + load(by_h, i) * load(planes, (_H, batch, i))
            store(by_sds, i, load(by_sds, i) + direct)
            store(by_h, i, load(by_h, i) * sds[i])
        _pull_back_factor(data.information[batch], sds, factor, by_factor, by_sds)
    by_normals, by_weighted_means = flattened(planes[_BY_Z]), flattened(planes[_BY_H])
    for j in range(places.size):
        by_standard[j], data.pseudo.by_weighted_mean[j] = by_normals[places[j]], by_weighted_means[places[j]]
    for i in range(sds.size):
        by_values[data.sd_slots[i]] += lane_sum(load(by_sds, i))
    pull_back_weighted_means(data.pseudo, by_values)
