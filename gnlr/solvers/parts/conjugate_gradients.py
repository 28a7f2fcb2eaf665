"""Conjugate gradients that wait for a device only every few steps."""

from collections.abc import Callable

from gnlr.backend import Array, Backend

Linear = Callable[[Array], Array]


def conjugate_gradients(
    backend: Backend,
    system: Linear,
    target: Array,
    precondition: Linear = lambda residual: residual,
    *,
    steps: int,
    tolerance: float,
) -> tuple[Array, Array]:
    """Solve a semidefinite system to a relative `tolerance`. Also gives the steps taken."""
    xp = backend.xp
    solution = xp.zeros_like(target)
    residual = target
    direction = precondition(residual)
    energy = backend.dot(residual, direction)
    goal = tolerance**2 * energy
    taken = xp.zeros_like(energy)

    def share(top: Array, bottom: Array) -> Array:
        live = (energy > goal) & (bottom > 0)
        return backend.in_precision(xp.where(live, top / bottom, 0.0), target.dtype)

    for step in range(steps):
        if backend.known(energy <= goal, step):
            break
        taken = xp.where(energy > goal, taken + 1, taken)
        image = system(direction)
        length = share(energy, backend.dot(direction, image))
        solution = solution + length * direction
        residual = residual - length * image
        preconditioned = precondition(residual)
        following = backend.dot(residual, preconditioned)
        direction = preconditioned + share(following, energy) * direction
        energy = following
    return solution, taken
