"""The hot loops, fused by Numba. `ops`, `normal_equations` and `guarded_blend` define each in PyTorch.

Arrays arrive C-contiguous, with their spatial axes flattened to `(rows, columns)` or to one. Inner
loops run along the last axis, so that they vectorise. Tuples carry the number of dimensions,
because Numba knows their length when it compiles. Numba's cache notices changes to a kernel's own
file only, so touch that after editing what it imports.
"""

import numpy as np
from numpy import float32 as f32
from numpy import ndarray
from numpy import uint64 as u64  # an unsigned index needs no check for wrapping around

from tsiwarp._core.compiler import helper
from tsiwarp._core.intrinsics import max, min, release, scratch
from tsiwarp._core.jit import kernel
from tsiwarp._core.lanes import LANES
from tsiwarp._core.sampling_constants import REACH
from tsiwarp._core.vector_sampling import sample_block

BLOCK = 2048  # elements that stay in the first-level cache through several passes
STRETCH = 256  # sites of a mesh that are worked on together
Ints = tuple[int, ...]
Links = tuple[ndarray, ndarray, ndarray, ndarray]


@helper
def _combine(
    x: ndarray, base: int, index: ndarray, scale: int, weight: ndarray, stride: int, out: ndarray
) -> None:
    """`out[i] = sum(weight * x[base + scale * index + stride * i])`, four taps in each pass."""
    real, last = out.dtype.type, len(index) - 1
    for t in range(0, len(index), 4):
        a, b = u64(base + scale * index[t]), u64(base + scale * index[min(t + 1, last)])
        c, d = u64(base + scale * index[min(t + 2, last)]), u64(base + scale * index[min(t + 3, last)])
        p, q = real(weight[t]), real(weight[t + 1] if t + 1 <= last else 0)
        r, s = real(weight[t + 2] if t + 2 <= last else 0), real(weight[t + 3] if t + 3 <= last else 0)
        if t == 0:
            for i in range(len(out)):
                out[i] = 0
        if stride == 1:
            for i in range(len(out)):
                j = u64(i)
                out[i] += p * x[a + j] + q * x[b + j] + r * x[c + j] + s * x[d + j]
        else:  # the taps are neighbours, and come in pairs
            for i in range(len(out)):
                out[i] += p * x[a + u64(2 * i)] + q * x[a + u64(2 * i + 1)]
            for i in range(len(out) if t + 2 < last else 0):
                out[i] += r * x[c + u64(2 * i)] + s * x[c + u64(2 * i + 1)]


@kernel
def filter_axis(
    start: int,
    stop: int,
    x: ndarray,
    index: ndarray,
    weight: ndarray,
    regular: Ints,
    n: int,
    after: int,
    out: ndarray,
) -> None:
    """Filter the middle axis of a flattened `(A, n, after)`. A job is one line along the last axis."""
    first, last, stride = regular
    size, taps = index.shape
    if after > 1:
        for job in range(start, stop):
            i, target = job % size, out[job * after : (job + 1) * after]
            _combine(x, job // size * n * after, index[i], after, weight[i], 1, target)
        return
    # The regular stretches of several rows form one long line, if the rows keep in step.
    real, batch = out.dtype.type, max(1, BLOCK // size) if n == stride * size else 1
    for row in range(start, stop, batch):
        end = min(row + batch, stop)
        if last > first:
            target = out[row * size + first : (end - 1) * size + last]
            _combine(x, row * n, index[first], 1, weight[first], stride, target)
        for a in range(row, end):
            source, target = x[a * n : (a + 1) * n], out[a * size : (a + 1) * size]
            for i in range(size if taps == 2 else 0):
                target[i] = (
                    real(weight[i, 0]) * source[u64(index[i, 0])]
                    + real(weight[i, 1]) * source[u64(index[i, 1])]
                )
            for i in range(0 if taps == 2 else size - (last - first)):
                j, total = u64(i if i < first else i + last - first), real(0)
                for t in range(taps):
                    total += real(weight[j, t]) * source[u64(index[j, t])]
                target[j] = total


@kernel
def sample_linear(
    start: int, stop: int, images: ndarray, fields: ndarray, mix: ndarray, shape: Ints, kinds: ndarray,
    windows: ndarray, out: ndarray, inside: ndarray,
) -> None:  # fmt: skip
    """A job is a row. Its last block overlaps the one before."""
    for row in range(start, stop):
        for k in range(len(images)):
            for first in range(0, shape[-1], LANES):
                x = max(min(first, shape[-1] - LANES), 0)
                sample_block(k, row, x, images, fields, mix, shape, kinds, windows, out, inside)


@kernel
def sample_cubic(
    start: int, stop: int, images: ndarray, fields: ndarray, mix: ndarray, shape: Ints, kinds: ndarray,
    windows: ndarray, out: ndarray, inside: ndarray, splines: ndarray, fronts: ndarray, skipped: int,
) -> None:  # fmt: skip
    for row in range(start, stop):
        for k in range(len(images)):
            for first in range(0, shape[-1], LANES):
                x = max(min(first, shape[-1] - LANES), 0)
                sample_block(
                    k,
                    row,
                    x,
                    images,
                    fields,
                    mix,
                    shape,
                    kinds,
                    windows,
                    out,
                    inside,
                    splines,
                    fronts,
                    skipped,
                )


@kernel
def range_axis(
    start: int,
    stop: int,
    low: ndarray,
    high: ndarray,
    window: ndarray,
    after: int,
    lowest: ndarray,
    highest: ndarray,
) -> None:
    """`fronts.local_range` along the middle axis of a flattened `(A, n, after)`, with jobs as in a filter."""
    n = len(window) - 2 * REACH
    width = after if after > 1 else n
    lows, highs = scratch(low.dtype, len(window)), scratch(low.dtype, len(window))
    for job in range(start, stop):
        least, most = lowest[job * width : (job + 1) * width], highest[job * width : (job + 1) * width]
        for i in range(len(window) if after == 1 else 0):
            lows[i], highs[i] = low[u64(job * n + window[i])], high[u64(job * n + window[i])]
        for i in range(width):
            least[i], most[i] = np.inf, -np.inf
        for tap in range(2 * REACH + 1):
            first = (job // n * n + window[job % n + tap]) * after
            a, b = (low[first:], high[first:]) if after > 1 else (lows[tap:], highs[tap:])
            for i in range(width):
                least[i], most[i] = min(least[i], a[i]), max(most[i], b[i])
    release(lows, highs)


@kernel
def blend(
    w: ndarray,
    valid: ndarray,
    drift: ndarray,
    reach: ndarray,
    order: Ints,
    numbers: ndarray,
    out: ndarray,
) -> None:
    """`guarded_blend`. `numbers` are the share, the two neighbours' places, and their weights."""
    k0, k1, k2, k3 = order
    share, tiny, one = numbers[0], out.dtype.type(1e-4), out.dtype.type(1)
    early, late, lead, lag = numbers[1], numbers[2], numbers[3], numbers[4]
    for c in range(len(out)):
        own, most, target = min(c, valid.shape[1] - 1), reach[c], out[c]
        v0, v1, v2, v3 = valid[k0, own], valid[k1, own], valid[k2, own], valid[k3, own]
        w0, w1, w2, w3 = w[k0, c], w[k1, c], w[k2, c], w[k3, c]
        for i in range(len(target)):
            pull = (v2[i] + tiny) * share
            target[i] = pull / (pull + (v1[i] + tiny) * (one - share)) if 0 <= share <= 1 else share
        for i in range(len(target)):
            change = w2[i] - w1[i]
            bend = lead * v0[i] * min(max(w0[i] - w1[i] - early * change, -most), most)
            bend += lag * v3[i] * min(max(w3[i] - w1[i] - late * change, -most), most)
            line = w1[i] + target[i] * change + (share - target[i]) * drift[c, i]
            target[i] = line + v1[i] * v2[i] * bend


@kernel
def distances(
    values: ndarray, origin: ndarray, units: ndarray, scale: ndarray, floor: float, out: ndarray
) -> None:
    for v in range(len(values)):
        target = out[v]
        for i in range(len(target)):
            target[i] = floor
        for c in range(len(origin)):
            own, other, unit = values[v, c], origin[c], units[c]
            for i in range(len(target)):
                target[i] += abs(own[i] - other[i]) * unit * scale[i]


@kernel
def changes(start: int, stop: int, values: ndarray, units: ndarray, widest: ndarray, least: ndarray) -> None:
    count, channels, _ = values.shape
    low, high = scratch(widest.dtype, BLOCK), scratch(widest.dtype, BLOCK)
    for first in range(start, stop, BLOCK):
        at, size = u64(first), u64(min(BLOCK, stop - first))
        for i in range(size):
            widest[at + i], least[at + i] = 0, np.inf
        for c in range(channels):
            for i in range(size):
                low[i] = high[i] = values[0, c, at + i]
            for k in range(1, count):
                for i in range(size):
                    value = values[k, c, at + i]
                    low[i], high[i] = min(low[i], value), max(high[i], value)
            for i in range(size):
                widest[at + i] = max(widest[at + i], (high[i] - low[i]) * units[c])
        for k in range(count - (count != 3)):
            step, other = low, (k + 1) % count
            for i in range(size):
                step[i] = 0
            for c in range(channels):
                for i in range(size):
                    step[i] += abs(values[k, c, at + i] - values[other, c, at + i]) * units[c]
            for i in range(size):
                least[at + i] = min(least[at + i], step[i])
    release(low, high)


@kernel
def within_change(start: int, stop: int, first: ndarray, second: ndarray, values: ndarray) -> None:
    before, after, target = first[start:stop], second[start:stop], values[start:stop]
    for i in range(len(target)):
        most = abs(after[i] - before[i])
        target[i] = min(max(target[i], -most), most)


@kernel
def mix(values: ndarray, weights: ndarray, out: ndarray) -> None:
    for c in range(len(out)):
        target, first = out[c], values[0, c]
        for v in range(1, len(values)):
            own, weight = values[v, c], weights[v]
            for i in range(len(target)):
                target[i] += weight[i] * (own[i] - first[i])


@helper
def _clear(planes: ndarray) -> None:
    for i in range(planes.size):
        planes.flat[i] = 0


@helper
def _add_equations(
    w: ndarray, valid: ndarray, row: int, first: int, g: ndarray, scale: ndarray, terms: ndarray,
    slopes: ndarray, emphasis: ndarray, kink: float, work: ndarray, system: ndarray, group: int,
    errors: ndarray,
) -> None:  # fmt: skip
    """For one row from column `first` on, given the four frames' gradients `g` and their `scale`."""
    count, columns, dims, degree = len(w), len(scale), len(g), slopes.shape[1]
    unknowns, k2, k3, span = dims * degree, min(2, count - 1), count - 1, slice(first, first + columns)
    jac, weight, pull = work[2:], work[0], work[1]
    w0, w1, w2, w3 = w[0, row][span], w[1, row][span], w[k2, row][span], w[k3, row][span]
    for m in range(3):
        a, b, c, e = terms[m, 0], terms[m, 1], terms[m, 2], terms[m, 3]
        for x in range(columns):
            jac[unknowns, m, x] = a * w0[x] + b * w1[x] + c * w2[x] + e * w3[x]
            weight[m, x] = 1
        for k in range(count):
            present = valid[k, row][span]
            for x in range(columns if terms[m, k] else 0):
                weight[m, x] *= present[x]
        error, stress = f32(0), emphasis[m]
        for x in range(columns):
            r = jac[unknowns, m, x]
            error += weight[m, x] * abs(r)
            weight[m, x] *= stress / np.sqrt(scale[x] * (r * r + kink))
        errors[m] += error
        for p in range(degree):
            a, b, c, e = slopes[m, p, 0], slopes[m, p, 1], slopes[m, p, 2], slopes[m, p, 3]
            for d in range(dims):
                for x in range(columns):
                    jac[p * dims + d, m, x] = (
                        a * g[d, 0, x] + b * g[d, 1, x] + c * g[d, 2, x] + e * g[d, 3, x]
                    )
    for q in range(unknowns + 1):
        for m in range(3):
            for x in range(columns):
                pull[m, x] = weight[m, x] * jac[q, m, x]
        for p in range(min(q + 1, unknowns)):
            entry = system[q * (q + 1) // 2 + p, group][span]
            for x in range(columns):
                entry[x] += pull[0, x] * jac[p, 0, x] + pull[1, x] * jac[p, 1, x] + pull[2, x] * jac[p, 2, x]


@kernel
def accumulate(
    start: int, stop: int, w: ndarray, valid: ndarray, neighbours: ndarray, ends: ndarray, groups: ndarray,
    terms: ndarray, slopes: ndarray, emphasis: ndarray, floors: ndarray, system: ndarray, errors: ndarray,
) -> None:  # fmt: skip
    """Add one channel's normal equations on pixels. Loops are unrolled for four frames and three terms."""
    count, _, columns = w.shape
    dims, flat, kink = neighbours.shape[1] + 1, floors[0] ** 2, floors[1] ** 2
    g, scale = scratch(f32, dims, 4, columns), scratch(f32, columns)
    _clear(g)
    work = scratch(f32, dims * slopes.shape[1] + 3, 3, columns)
    for group in range(start, stop):
        for row in groups[group]:
            if row < 0:
                break
            for k in range(count):
                for d in range(dims - 1):
                    below, above = neighbours[row, d, 0], neighbours[row, d, 1]
                    for x in range(columns):
                        g[d, k, x] = f32(0.5) * (w[k, above, x] - w[k, below, x])
                for x in range(columns - 2):
                    g[dims - 1, k, x + 1] = f32(0.5) * (w[k, row, x + 2] - w[k, row, x])
                g[dims - 1, k, 0] = f32(0.5) * (w[k, row, ends[2]] - w[k, row, ends[0]])
                g[dims - 1, k, columns - 1] = f32(0.5) * (w[k, row, ends[3]] - w[k, row, ends[1]])
            for x in range(columns):
                scale[x] = flat
            for d in range(dims):
                for x in range(columns):
                    a, b, c, e = g[d, 0, x], g[d, 1, x], g[d, 2, x], g[d, 3, x]
                    scale[x] += f32(1 / count) * (a * a + b * b + c * c + e * e)
            for x in range(columns):
                scale[x] = np.sqrt(scale[x])
            _add_equations(
                w, valid, row, 0, g, scale, terms, slopes, emphasis, kink, work, system, group, errors[group]
            )
    release(g, scale, work)


@kernel
def accumulate_sites(
    start: int, stop: int, w: ndarray, valid: ndarray, gradients: ndarray, from_cells: ndarray,
    terms: ndarray, slopes: ndarray, emphasis: ndarray, floors: ndarray, system: ndarray, errors: ndarray,
) -> None:  # fmt: skip
    """The same on a mesh, whose sites are one row. A job is `STRETCH` of them."""
    count, sites, dims = gradients.shape
    g, steepness = scratch(f32, dims, 4, STRETCH), scratch(f32, STRETCH)
    _clear(g)
    work = scratch(f32, dims * slopes.shape[1] + 3, 3, STRETCH)
    for job in range(start, stop):
        first = job * STRETCH
        scale = steepness[: min(STRETCH, sites - first)]
        for x in range(len(scale)):
            total = f32(0)
            for k in range(count):
                for a in range(dims):
                    g[a, k, x], per_cell = gradients[k, first + x, a], f32(0)
                    for d in range(dims):
                        per_cell += gradients[k, first + x, d] * from_cells[first + x, d, a]
                    total += per_cell * per_cell
            scale[x] = np.sqrt(floors[0] ** 2 + total / f32(count))
        _add_equations(
            w,
            valid,
            0,
            first,
            g,
            scale,
            terms,
            slopes,
            emphasis,
            floors[1] ** 2,
            work,
            system,
            0,
            errors[job],
        )
    release(g, steepness, work)


@helper
def _add_laplacian(v: ndarray, graph: Links, stiffness: float, out: ndarray) -> None:
    links, offsets, pairs, weights = graph
    for link in range(len(pairs)):
        a, b = u64(pairs[link, 0]), u64(pairs[link, 1])
        tension = stiffness * weights[link] * (v[a] - v[b])
        out[a] += tension
        out[b] -= tension
    for link in range(len(offsets)):
        offset = u64(offsets[link])
        for i in range(len(v) - offsets[link]):
            out[i] += stiffness * links[link, i] * (v[i] - v[u64(i) + offset])
        for i in range(len(v) - offsets[link]):
            out[u64(i) + offset] += stiffness * links[link, i] * (v[u64(i) + offset] - v[i])


@kernel
def conjugate_gradients(
    system: ndarray, field: ndarray, anchor: ndarray, degrees: ndarray, links: Links,
    stiffness: ndarray, iterations: int, tolerance: float, step: ndarray,
) -> None:  # fmt: skip
    unknowns, nodes = field.shape
    r, p = scratch(f32, unknowns, nodes), scratch(f32, unknowns, nodes)
    product, scale = scratch(f32, unknowns, nodes), scratch(f32, unknowns, nodes)
    size = f32(0)
    for q in range(unknowns):
        for i in range(nodes):
            r[q, i] = system[unknowns * (unknowns + 1) // 2 + q, i] + anchor[q, i] * field[q, i]
            scale[q, i] = f32(1) / (system[q * (q + 3) // 2, i] + anchor[q, i] + stiffness[q] * degrees[i])
        _add_laplacian(field[q], links, stiffness[q], r[q])
        for i in range(nodes):
            p[q, i] = r[q, i] * scale[q, i]
            size += r[q, i] * p[q, i]
    solved = f32(tolerance) * size
    for _ in range(iterations):
        curvature, new_size = f32(0), f32(0)
        for q in range(unknowns):
            for i in range(nodes):
                product[q, i] = (anchor[q, i] + system[q * (q + 3) // 2, i]) * p[q, i]
            for other in range(unknowns):
                entry = max(q, other) * (max(q, other) + 1) // 2 + min(q, other)
                for i in range(nodes if other != q else 0):
                    product[q, i] += system[entry, i] * p[other, i]
            _add_laplacian(p[q], links, stiffness[q], product[q])
            for i in range(nodes):
                curvature += p[q, i] * product[q, i]
        if size <= solved or curvature <= 0:
            break
        length = size / curvature
        for q in range(unknowns):
            for i in range(nodes):
                step[q, i] -= length * p[q, i]
                r[q, i] -= length * product[q, i]
                new_size += r[q, i] * r[q, i] * scale[q, i]
        keep, size = new_size / size, new_size
        for q in range(unknowns):
            for i in range(nodes):
                p[q, i] = r[q, i] * scale[q, i] + keep * p[q, i]
    release(r, p, product, scale)
