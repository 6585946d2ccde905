"""The cubature filter's steps for eight small filters at once, one in each lane of a vector.

A matrix is an array of shape (entries, 8), with entry (i, j) of an n x n one in row i n + j;
only the lower triangle is used. These helpers are for a caller's own compiled loop, which
puts its model between `cubature_point` and `moments`. Measurements are the last outputs of that
same transform, so process noise is added before the step, and a frame needs one factor.
"""

from typing import Any

from filters import adaptive
from numerics.arrays import Array
from numerics.compiling import inlined
from numerics.vectors import broadcast, row_of, set_row, sqrt, where_above


@inlined
def factor(covariance: Array, noise: Array, size: int, out: Array) -> None:
    """The lower Cholesky factor of P + diag(noise); NaN in a lane that has none."""
    for j in range(size):
        pivot = row_of(covariance, j * size + j) + row_of(noise, j)
        for k in range(j):
            pivot = pivot - row_of(out, j * size + k) * row_of(out, j * size + k)
        root = sqrt(pivot)
        set_row(out, j * size + j, root)
        reciprocal = 1.0 / root
        for i in range(j + 1, size):
            rest = row_of(covariance, i * size + j)
            for k in range(j):
                rest = rest - row_of(out, i * size + k) * row_of(out, j * size + k)
            set_row(out, i * size + j, rest * reciprocal)


@inlined
def cubature_point(
    mean: Array, root: Array, size: int, noises: int, point: int, out: Array
) -> None:
    """One of the 2 (size + noises) points: a state, and then `noises` standard normal inputs."""
    column = point // 2
    reach = (1 - 2 * (point % 2)) * (size + noises) ** 0.5
    for i in range(size):
        value = row_of(mean, i)
        set_row(out, i, value + row_of(root, i * size + column) * reach if i >= column else value)
    for i in range(size, size + noises):
        set_row(out, i, broadcast(reach if i == column else 0.0))


@inlined
def moments(images: Array, points: int, size: int, mean: Array, covariance: Array) -> None:
    """Find the mean and the covariance of the points' images.

    Of the images, `size` rows for each point, which become deviations. `size` is even.
    """
    for i in range(size):
        centre = broadcast(0.0)
        for k in range(points):
            centre = centre + row_of(images, k * size + i)
        centre = centre * (1 / points)
        set_row(mean, i, centre)
        for k in range(points):
            set_row(images, k * size + i, row_of(images, k * size + i) - centre)
    for i in range(0, size, 2):  # four sums at a time, for as many loads
        for j in range(0, i + 1, 2):
            a = b = c = d = broadcast(0.0)
            for k in range(0, points * size, size):
                upper = row_of(images, k + i)
                lower = row_of(images, k + i + 1)
                left = row_of(images, k + j)
                right = row_of(images, k + j + 1)
                a = a + upper * left
                b = b + upper * right
                c = c + lower * left
                d = d + lower * right
            set_row(covariance, i * size + j, a * (1 / points))
            set_row(covariance, i * size + j + 1, b * (1 / points))
            set_row(covariance, (i + 1) * size + j, c * (1 / points))
            set_row(covariance, (i + 1) * size + j + 1, d * (1 / points))


@inlined
def _inverse(joint: Array, size: int, noise: Array) -> tuple[Any, Any, Any]:
    """Invert S for the two measurements after `size` states; `noise` is R's three entries."""
    width = size + 2
    a = row_of(joint, size * width + size) + row_of(noise, 0)
    b = row_of(joint, (size + 1) * width + size) + row_of(noise, 1)
    c = row_of(joint, (size + 1) * width + size + 1) + row_of(noise, 2)
    scale = 1.0 / (a * c - b * b)
    return c * scale, 0.0 - b * scale, a * scale


@inlined
def nis(joint: Array, size: int, noise: Array, residual: Array) -> Any:
    """The NIS of the two residuals."""
    a, b, c = _inverse(joint, size, noise)
    first, second = row_of(residual, 0), row_of(residual, 1)
    return a * first * first + 2.0 * b * first * second + c * second * second


@inlined
def condition(
    predicted: Array,
    joint: Array,
    size: int,
    noise: Array,
    residual: Array,
    weight: Any,
    gain: Array,
    mean: Array,
    covariance: Array,
) -> None:
    """The Kalman update with inv(S) times `weight`, which is 0 where nothing was measured.

    `gain` gets K, as two rows for each state.
    """
    a, b, c = _inverse(joint, size, noise)
    width = size + 2
    zero = broadcast(0.0)
    first = where_above(weight, zero, row_of(residual, 0), zero)
    second = where_above(weight, zero, row_of(residual, 1), zero)
    for i in range(size):
        u = row_of(joint, size * width + i)
        v = row_of(joint, (size + 1) * width + i)
        k_u, k_v = (u * a + v * b) * weight, (u * b + v * c) * weight
        set_row(gain, 2 * i, k_u)
        set_row(gain, 2 * i + 1, k_v)
        set_row(mean, i, row_of(predicted, i) + k_u * first + k_v * second)
        for j in range(i + 1):
            taken = k_u * row_of(joint, size * width + j) + k_v * row_of(
                joint, (size + 1) * width + j
            )
            set_row(covariance, i * size + j, row_of(joint, i * width + j) - taken)


@inlined
def follow(image: Array, centre: Array, gain: Array, size: int, deviation: Array) -> None:
    """How far a filter with the same gain and a slightly other model is from this one.

    `image` and `centre` are the two models' outputs, each from its own last estimate.
    """
    first = row_of(image, size) - row_of(centre, size)
    second = row_of(image, size + 1) - row_of(centre, size + 1)
    for i in range(size):
        corrected = row_of(gain, 2 * i) * first + row_of(gain, 2 * i + 1) * second
        set_row(deviation, i, row_of(image, i) - row_of(centre, i) - corrected)


@inlined
def adapted_log_factor(log_factor: float, mean_square: float) -> float:
    """One step of `filters.adaptive`'s rule, for one group of channels."""
    excess = min(mean_square, adaptive.LARGEST_SQUARE) - adaptive.TOLERATED
    return min(max(log_factor + adaptive.RATE * excess, 0.0), adaptive.LARGEST_LOG_FACTOR)
