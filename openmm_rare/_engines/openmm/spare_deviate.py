"""Making a seed reproduce the noise of Reference and CPU on an older OpenMM."""

import openmm as mm

_KEEPS_A_SPARE = tuple(map(int, mm.__version__.split(".")[:2])) < (8, 5)


def drop_spare_deviate(integrator: mm.Integrator) -> None:
    """Call this before a Context is opened with the integrator, so that its noise depends on its seed alone.

    The process's generator makes normal deviates in pairs, and an older OpenMM keeps an unused one when it is seeded.
    """
    seed = integrator.getRandomNumberSeed() if hasattr(integrator, "getRandomNumberSeed") else 0
    if _KEEPS_A_SPARE and seed:
        # Three deviates use up a spare, or else leave one. A spare comes first, and shifts the others.
        first, second = _three_deviates(seed), _three_deviates(seed)
        if first[1:] == second[:2]:
            _three_deviates(seed)


def _three_deviates(seed: int) -> list[float]:
    """Seed the process's generator, and return a multiple of its next three normal deviates."""
    system, integrator = mm.System(), mm.BrownianIntegrator(300.0, 1.0, 1.0)
    system.addParticle(1.0)
    integrator.setRandomNumberSeed(seed)
    context = mm.Context(system, integrator, mm.Platform.getPlatformByName("Reference"))
    context.setPositions([[0.0, 0.0, 0.0]])
    integrator.step(1)
    return list(context.getState(getPositions=True).getPositions()[0])
