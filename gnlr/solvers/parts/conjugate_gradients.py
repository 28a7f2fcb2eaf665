"""Conjugate gradients that wait for a device only every few steps."""

from collections.abc import Callable

from gnlr.backend import Array, Backend

Linear = Callable[[Array], Array]


def conjugate_gradients(
    backend: Backend,
    system: Linear,
    rhs: Array,
    precondition: Linear = lambda residual: residual,
    *,
    steps: int,
    tolerance: float,
) -> tuple[Array, Array]:
    """Solve a semidefinite system to a relative `tolerance`. Also return the steps taken."""
    xp = backend.xp
    solution = xp.zeros_like(rhs)
    residual = rhs
    direction = precondition(residual)
    energy = backend.dot(residual, direction)
    goal = tolerance**2 * energy
    taken = xp.zeros_like(energy)

    def ratio(top: Array, bottom: Array) -> Array:
        """It is zero once the goal is met, so that any further steps do nothing."""
        is_live = (energy > goal) & (bottom > 0)
        return backend.in_precision(xp.where(is_live, top / bottom, 0.0), rhs.dtype)

    for step in range(steps):
        if backend.known(energy <= goal, step):
            break
        taken = xp.where(energy > goal, taken + 1, taken)
        product = system(direction)
        alpha = ratio(energy, backend.dot(direction, product))
        solution = solution + alpha * direction
        residual = residual - alpha * product
        preconditioned = precondition(residual)
        next_energy = backend.dot(residual, preconditioned)
        beta = ratio(next_energy, energy)
        direction = preconditioned + beta * direction
        energy = next_energy
    return solution, taken
