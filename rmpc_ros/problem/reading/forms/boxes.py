"""A box, in a basis of its own, about the convex hull of some matrices [A B].

    each matrix = centre + Σ θⱼ slopes[j],    |θⱼ| ≤ 1

If the matrices are the corners of a box in some basis, that box is found. Otherwise the basis is
chosen for the least *width*: the sum of the slopes' sizes, in a norm that grows with their rank.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from rmpc_ros.arrays import Array

_ROUNDING = 1e-13  # of an entry's largest size among the matrices
_FAITHFUL = 1e-11  # of the same; a box must give back every matrix at least this well
_GAIN = 1 - 1e-6  # a change of basis must narrow the box by more than rounding could
_MOST_EDGES, _MOST_WORK, _SWEEPS = 2_000, 20_000_000, 4  # of the search


class Box(NamedTuple):
    centre: Array
    slopes: Array  # (coordinates, rows, columns)
    points: Array  # θ, with one row for each matrix


def box_about(matrices: Array, most_rank: int) -> Box | None:
    """Enclose a stack of matrices [A B]. None if the slopes' ranks must add up to over a limit."""
    size = np.abs(matrices).max(axis=0)
    moving = np.ptp(matrices, axis=0) > _ROUNDING * size
    if not moving.any():
        return Box(matrices[0], matrices[:0], np.zeros((len(matrices), 0)))
    offsets, weights = (matrices - matrices[0]) * moving, _unit_weights(size)
    span, points = _span(offsets, size, most_rank + 1)
    if len(span) > most_rank:
        return None

    def along(directions: Array) -> Box:
        """Return the least box whose edges are these rows, in the coordinates of `span`."""
        coordinates = np.asarray(np.linalg.solve(directions.T, points.T).T, float)
        return _fitted(matrices, np.tensordot(directions, span, 1), coordinates)

    def is_usable(box: Box) -> bool:
        rank = np.linalg.matrix_rank(box.slopes * weights).sum()
        error = box.centre + np.tensordot(box.points, box.slopes, 1) - matrices
        return bool(rank <= most_rank and (np.abs(error) <= _FAITHFUL * size).all())

    edges = _edges_if_a_box(points)
    if edges is not None and is_usable(exact := along(edges)):
        return exact

    # One coordinate for each entry always holds the hull, and has only blocks of rank 1.
    boxes = [along(directions) for directions in _searched_bases(points, span * weights)]
    if moving.sum() <= most_rank:
        entries = np.zeros((int(moving.sum()), *size.shape))
        entries[(np.arange(len(entries)), *np.nonzero(moving))] = 1.0
        boxes.insert(0, _fitted(matrices, entries, offsets[:, moving]))
    boxes = list(filter(is_usable, boxes))
    widths = [_norms(box.slopes * weights).sum() for box in boxes]
    return next((box for box, width in zip(boxes, widths) if _GAIN * width <= min(widths)), None)


def distance_from_hull(points: Array, point: Array) -> float:
    """Return a measure that is zero just if `point` is in the convex hull of the rows `points`."""
    columns = np.vstack((points.T, np.ones(len(points))))
    target = np.r_[point, 1.0]
    from scipy.optimize import nnls  # slow to import, and 25 MB in each process

    return float(np.linalg.norm(columns @ nnls(columns, target, maxiter=100_000)[0] - target))


def _span(offsets: Array, size: Array, most: int) -> tuple[Array, Array]:
    """Return a basis of the offsets' span, each 1 in an entry of its own, and their coordinates."""
    unit = np.where(size > 0, size, 1.0).ravel()
    rest = offsets.reshape(len(offsets), -1) / unit
    basis, entries = np.zeros((0, len(unit))), []
    while (sizes := np.abs(rest)).max() > _ROUNDING and len(basis) < most:
        i, j = np.unravel_index(np.argmax(sizes > 0.61 * sizes.max()), rest.shape)
        row = rest[i] / rest[i, j]
        basis = np.vstack((basis - np.outer(basis[:, j], row), row))
        rest = rest - np.outer(rest[:, j], row)
        entries.append(j)
    points = offsets.reshape(len(offsets), -1)[:, entries] / unit[entries]
    return (basis * unit).reshape(-1, *size.shape), points


def _fitted(matrices: Array, directions: Array, coordinates: Array) -> Box:
    """Centre and scale a box, given the coordinates of each matrix's offset from the first."""
    size = np.abs(matrices).max(axis=0)
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    middle, radius = (low + high) / 2, (high - low) / 2
    centre = matrices[0] + np.tensordot(middle, directions, 1)
    slopes = np.array([_of_least_rank(r * each, size) for r, each in zip(radius, directions)])
    points = np.clip((coordinates - middle) / radius, -1, 1)

    # Order and sign follow from the slopes alone, and not from the way in which they were found.
    flat = slopes.reshape(len(slopes), -1)
    first = np.argmax(flat != 0, axis=1)
    signs = np.sign(flat[np.arange(len(flat)), first])
    order = [j for j in np.argsort(first, kind="stable") if signs[j]]
    return Box(
        np.where(np.abs(centre) > _ROUNDING * size, centre, 0.0),
        (slopes * signs[:, None, None])[order] + 0.0,
        (points * signs)[:, order],
    )


def _of_least_rank(slope: Array, size: Array) -> Array:
    """Rebuild a slope from outer products, without the rounding that would raise its rank."""
    total, noise = np.zeros_like(slope), _ROUNDING * np.where(size > 0, size, np.inf)
    rest = np.where(np.abs(slope) > noise, slope, 0.0)
    kept = rest != 0
    for _ in range(min(slope.shape)):
        if not rest.any():
            break
        i, j = np.unravel_index(np.argmax(np.abs(rest) / noise), rest.shape)
        part = np.outer(rest[:, j], rest[i] / rest[i, j])
        total, rest = total + part, rest - part
        rest[np.abs(rest) <= _ROUNDING * (size + np.abs(part))] = 0.0
    return np.where(kept, total, 0.0)


def _edges_if_a_box(points: Array) -> Array | None:
    """Return the edges of the points' hull, as rows, if it is a box in some basis."""
    dimension = points.shape[1]
    if len(points) < 2**dimension:
        return None
    kept, white = list(range(len(points))), _whitened(points)
    for i in reversed(range(len(points))):
        others = [k for k in kept if k != i]
        if len(others) >= 2**dimension and distance_from_hull(white[others], white[i]) < 1e-9:
            kept = others
    if len(kept) != 2**dimension:
        return None
    # Whitened, a box is a cube, in which the nearest corners are those along the edges.
    corners, cube = points[kept], _whitened(points[kept])
    nearest = np.argsort(np.linalg.norm(cube - cube[0], axis=1))[1 : dimension + 1]
    edges = corners[np.sort(nearest)] - corners[0]
    steps = np.linalg.lstsq(edges.T, (corners - corners[0]).T, rcond=None)[0]
    at_ends = np.minimum(np.abs(steps), np.abs(steps - 1)).max() < 1e-6
    return (
        edges if at_ends and np.linalg.matrix_rank(cube[nearest] - cube[0]) == dimension else None
    )


def _whitened(points: Array) -> Array:
    return np.asarray(np.linalg.qr(points - points.mean(axis=0))[0] * np.sqrt(len(points)))


def _searched_bases(points: Array, span: Array) -> list[Array]:
    """Improve two bases by exchanging directions for the `span`'s own, or for lines between points.

    One starts from the span's own directions, which are sparse, and one from the longest lines.
    """
    count, dimension = points.shape
    most = max(count, min(_MOST_EDGES, _MOST_WORK // (count * dimension**2)))
    pairs = itertools.islice(itertools.combinations(range(count), 2), most)
    lines = np.array([points[j] - points[i] for i, j in pairs])
    pool = np.vstack((np.eye(dimension), lines))
    norms = _norms(np.tensordot(pool, span, 1))
    longest = dimension + qr(lines.T, mode="r", pivoting=True)[1][:dimension]
    starts = [list(range(dimension)), longest.tolist()]
    return [pool[_exchanged(points, pool, norms, start)] for start in starts]


def _exchanged(points: Array, pool: Array, norms: Array, chosen: list[int]) -> list[int]:
    """Replace each chosen direction in turn by the one of the pool that narrows the box most."""
    steps = _SWEEPS if len(pool) * points.size * len(chosen) <= 2 * _MOST_WORK else 0
    for _ in range(steps):
        before = list(chosen)
        for j in range(len(chosen)):
            inverse = np.linalg.inv(pool[chosen])
            now, candidates = points @ inverse, pool @ inverse
            shares = np.abs(candidates) * norms[chosen]
            usable = np.flatnonzero(shares[:, j] > 1e-3 * shares.max(axis=1))
            new = now[:, j] / candidates[usable, j, None]  # the coordinate along each candidate
            others = np.ptp(now - new[:, :, None] * candidates[usable, None, :], axis=1)
            widths = others @ norms[chosen] + np.ptp(new, axis=1) * norms[usable]
            if widths.min() < _GAIN * (np.ptp(now, axis=0) @ norms[chosen]):
                chosen[j] = int(usable[np.argmax(widths * _GAIN <= widths.min())])
        if chosen == before:
            break
    return chosen


def _norms(slopes: Array) -> Array:
    """Add how far each slope moves the states to its nuclear norm, which counts its channels."""
    by_rows = np.linalg.norm(slopes, axis=2).sum(axis=1)
    return np.asarray(by_rows + np.linalg.svd(slopes, compute_uv=False).sum(axis=1))


def _unit_weights(size: Array) -> Array:
    """Return a factor on each entry, for the units of x and u in which [A B] is nearest to 1."""
    rows, columns = np.nonzero(size)
    links = np.zeros((size.shape[1],) * 2)
    links[rows, columns] = 1.0
    logs = np.zeros_like(links)
    logs[rows, columns] = np.log(size[rows, columns])
    laplacian = np.diag(links.sum(axis=0) + links.sum(axis=1)) - links - links.T
    units = np.exp(np.linalg.lstsq(laplacian, logs.sum(axis=1) - logs.sum(axis=0), rcond=1e-9)[0])
    return np.asarray(units / units[: len(size), None])
