"""Whether an error bar can be believed, and the warnings that methods share."""

from openmm_rare._analysis.errors import Factor

FEWEST_EVENTS = 20  # independent ones, behind any factor of a rate
_FEWEST_BLOCKS = 8
_FEWEST_STRETCHES = 3
_MOST_DRIFT = 3.5

RUN_LONGER = "Run the same command again with a tighter [stop] rule."


def doubts(rate: Factor, factors: dict[str, Factor]) -> list[str]:
    """Reasons not to trust the error bar of `rate`, which is the product of the named factors."""
    whole, parts = rate.scatter, {name: factor.scatter for name, factor in factors.items()}
    # A count of n independent events has a relative variance of 1/n.
    thin = [name for name, part in parts.items() if part.variance > 1 / FEWEST_EVENTS]
    frozen = any(part.stretches < _FEWEST_STRETCHES / 2 for part in parts.values())
    if thin:
        reason = f"fewer than {FEWEST_EVENTS} independent events stand behind {', '.join(thin)}"
    elif rate.deviations.shape[1] < _FEWEST_BLOCKS or whole.stretches < _FEWEST_STRETCHES or frozen:
        reason = "the replicas have not yet run for several correlation times"
    elif abs(whole.drift) > _MOST_DRIFT:
        reason = "the two halves of the run disagree"
    else:
        return []
    return [f"Too few independent samples: {reason}, so the error bar may be too small. {RUN_LONGER}"]


def not_finite_warnings(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count} trial(s) ended in NaN and were rejected, which biases the rate if they are more than a few. "
        "Lower dynamics.timestep, and check that the variables are defined everywhere."
    ]
