"""The Triton kernels of ``fused.py``. Importing this needs Triton.

Images come with their border, as ``(B, C, H + k − 1, W + k − 1)``. A program takes some pixels and
some filters, and finds their responses as a product of two matrices: the pixels' neighbourhoods,
and the bank. No response reaches memory. Each address is written by one program, so nothing is
added atomically, and runs repeat exactly.

No kernel is specialised on a size or an address, so the binary that was checked serves all images.
"""

# mypy: allow-untyped-defs, allow-untyped-calls, allow-untyped-decorators
# Triton reads a kernel's annotations as its own types.

import triton
import triton.language as tl

_SIZES = ["count", "height", "width"]
_POINTERS = ["x", "v", "thresholds", "bank", "sums", "gains", "shapes", "out", "taps"]


def _kernel(function):
    pointers = [name for name in _POINTERS if name in function.__code__.co_varnames]
    return triton.jit(function, do_not_specialize=_SIZES, do_not_specialize_on_alignment=pointers)


@triton.jit
def _neighbours(image, first, width, SIZE: tl.constexpr, TAPS: tl.constexpr):
    """Return some taps of the windows whose corners are at ``image``, with a row for each."""
    tap = first + tl.arange(0, TAPS)
    offsets = tap // SIZE * (width + SIZE - 1) + tap % SIZE
    return tl.load(image[:, None] + offsets[None, :], (tap < SIZE * SIZE)[None, :], 0.0)


@triton.jit
def _responses(
    image,
    bank,
    sums,
    f,
    height,
    width,
    K: tl.constexpr,
    C: tl.constexpr,
    SIZE: tl.constexpr,
    TAPS: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Return those of the filters ``f``, with a row for each window.

    The middle pixel is taken out of the product. It is most of each value and cancels in the
    response, so it would otherwise set the size of the rounding error.
    """
    u = tl.zeros((image.shape[0], f.shape[0]), tl.float32)
    for c in range(C):
        plane = image + c * (height + SIZE - 1) * (width + SIZE - 1)
        middle = tl.load(plane + SIZE // 2 * (width + SIZE))[:, None]
        u += middle * tl.load(sums + f * C + c, f < K, 0.0)[None, :]
        for first in range(0, SIZE * SIZE, TAPS):
            tap = first + tl.arange(0, TAPS)[:, None]
            real = (tap < SIZE * SIZE) & (f < K)[None, :]
            weights = tl.load(bank + (f[None, :] * C + c) * (SIZE * SIZE) + tap, real, 0.0)
            windows = _neighbours(plane, first, width, SIZE, TAPS) - middle
            u = tl.dot(windows, weights, u, input_precision=PRECISION)
    return u


@triton.jit
def _derivatives(u, shape, FADING: tl.constexpr):
    """Return ψ′, ψ″ and the derivative of ψ′ in the shape, as ``potentials.py`` defines them."""
    r = tl.rsqrt(1 + u * u)
    cube = r * r * r
    if FADING:
        w = tl.minimum(tl.maximum(0.8 * shape * u, -1.0), 1.0)
        closing = (w * w) * (w * w) - 1
        return u * r + w * (0.25 * closing - 1), cube + shape * closing, u * closing
    return u * (r + shape * cube), cube * (1 + shape * (3 * r * r - 2)), u * cube


@_kernel
def ridges(
    x,
    v,
    thresholds,
    bank,
    sums,
    gains,
    shapes,
    out,
    count,
    height,
    width,
    JOB: tl.constexpr,
    K: tl.constexpr,
    C: tl.constexpr,
    SIZE: tl.constexpr,
    FADING: tl.constexpr,
    ADAPTIVE: tl.constexpr,
    PIXELS: tl.constexpr,
    FILTERS: tl.constexpr,
    TAPS: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Do a ``JOB`` for ``count`` images, on a grid of blocks of pixels by groups of filters.

    ``out`` gets, for
        gradient, product: what each pixel sends to each tap, shape ``(groups, C·k·k, B·H·W)``.
        mixed: each block's part of the derivatives in the bank, through the responses to x and to
            v, and in the shapes. Its shape is ``(blocks, K, 2·C·k·k + 1)``.
        thresholds: the derivative in those, in their shape.
    """
    place = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    f = tl.program_id(1) * FILTERS + tl.arange(0, FILTERS)
    rows, columns = (height + 1) // 2, (width + 1) // 2  # of cells
    if JOB == "thresholds":  # The four pixels of a cell are neighbours in the block.
        b = place // (4 * rows * columns)
        i = place // (4 * columns) % rows * 2 + place // 2 % 2
        j = place // 4 % columns * 2 + place % 2
    else:
        b, i, j = place // (height * width), place // width % height, place % width
    inside = (b < count) & (i < height) & (j < width)
    # Other places compute with a pixel that exists, and their results are dropped.
    b, i, j = tl.minimum(b, count - 1), tl.minimum(i, height - 1), tl.minimum(j, width - 1)
    corner = (b * C * (height + SIZE - 1) + i) * (width + SIZE - 1) + j

    u = _responses(x + corner, bank, sums, f, height, width, K, C, SIZE, TAPS, PRECISION)
    t = 1.0
    if ADAPTIVE:
        cell = (b * K * rows + i // 2) * columns + j // 2
        t = tl.load(thresholds + cell[:, None] + f[None, :] * rows * columns, (f < K)[None, :], 1.0)
        u = u / t
    gain = tl.load(gains + f, f < K, 0.0)[None, :]
    slope, curvature, by_shape = _derivatives(u, tl.load(shapes + f, f < K, 0.0)[None, :], FADING)

    if JOB != "gradient":
        w = _responses(v + corner, bank, sums, f, height, width, K, C, SIZE, TAPS, PRECISION)

    if JOB == "thresholds":
        terms = tl.where(inside[:, None], gain * (slope - u * curvature) * w, 0.0)
        cells = tl.program_id(0) * (PIXELS // 4) + tl.arange(0, PIXELS // 4)[:, None]
        area = rows * columns
        tl.store(
            out + (cells // area * K + f[None, :]) * area + cells % area,
            tl.sum(tl.reshape(terms, (PIXELS // 4, 4, FILTERS)), 1),
            (cells < count * area) & (f < K)[None, :],
        )
    elif JOB == "mixed":
        w, size = tl.where(inside[:, None], w, 0.0), C * SIZE * SIZE
        row = out + (tl.program_id(0) * K + f) * (2 * size + 1)
        tl.store(row + 2 * size, tl.sum(t * by_shape * w, 0), f < K)
        _correlate(curvature * w, x + corner, row, f < K, height, width, C, SIZE, TAPS, PRECISION)
        slope = tl.where(inside[:, None], t * slope, 0.0)
        _correlate(slope, v + corner, row + size, f < K, height, width, C, SIZE, TAPS, PRECISION)
    else:
        values = gain * t * slope if JOB == "gradient" else gain * curvature * w
        _send(values, out, bank, f, place, count * height * width, K, C, SIZE, TAPS, PRECISION)


@triton.jit
def _send(
    values,
    out,
    bank,
    f,
    place,
    pixels,
    K: tl.constexpr,
    C: tl.constexpr,
    SIZE: tl.constexpr,
    TAPS: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Multiply by the bank's transpose, and store the result by tap."""
    size: tl.constexpr = C * SIZE * SIZE
    for first in range(0, size, TAPS):
        tap = first + tl.arange(0, TAPS)[None, :]
        weights = tl.load(bank + f[:, None] * size + tap, (f < K)[:, None] & (tap < size), 0.0)
        tl.store(
            out + (tl.program_id(1) * size + tap) * pixels + place[:, None],
            tl.dot(values, weights, input_precision=PRECISION),
            (place < pixels)[:, None] & (tap < size),
        )


@triton.jit
def _correlate(
    values,
    image,
    row,
    real,
    height,
    width,
    C: tl.constexpr,
    SIZE: tl.constexpr,
    TAPS: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Store for each filter the sum of the windows, weighted by its ``values``."""
    for c in range(C):
        plane = image + c * (height + SIZE - 1) * (width + SIZE - 1)
        for first in range(0, SIZE * SIZE, TAPS):
            tap = first + tl.arange(0, TAPS)[None, :]
            windows = _neighbours(plane, first, width, SIZE, TAPS)
            tl.store(
                row[:, None] + c * SIZE * SIZE + tap,
                tl.dot(tl.trans(values), windows, input_precision=PRECISION),
                real[:, None] & (tap < SIZE * SIZE),
            )


@_kernel
def gather(
    taps,
    out,
    count,
    height,
    width,
    GROUPS: tl.constexpr,
    C: tl.constexpr,
    SIZE: tl.constexpr,
    PIXELS: tl.constexpr,
):
    """Give each pixel of the images and their borders what its neighbours have sent it."""
    place = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    tall, wide = height + SIZE - 1, width + SIZE - 1
    b, c = place // (C * tall * wide), place // (tall * wide) % C
    i, j = place // wide % tall, place % wide
    total = tl.zeros((PIXELS,), tl.float32)
    for group in range(GROUPS):
        for down in range(SIZE):
            row = tl.zeros((PIXELS,), tl.float32)  # Short sums round less than one long one.
            for across in tl.static_range(SIZE):
                tap = ((group * C + c) * SIZE + down) * SIZE + across
                real = (b < count) & (i >= down) & (i - down < height)
                real &= (j >= across) & (j - across < width)
                sender = ((tap * count + b) * height + i - down) * width + j - across
                row += tl.load(taps + sender, real, 0.0)
            total += row
    tl.store(out + place, total, b < count)
