"""The share of effort that each ensemble and the flux get."""

import math
from dataclasses import replace

import numpy as np

from openmm_rare._sampling.interfaces.plan import Effort
from openmm_rare._sampling.interfaces.sums import TisCounts
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.tuning import SHOT_STEPS, optimal_samples, ratio_variance

MEAN_SHOTS = 3  # in an ensemble between swaps
_MOST_SHOTS = 30
_FLUX_SHARES = (0.12, 10.0)  # relative to the shooting. The floor is cheap, and the flux is a result of its own
_TRANSFER_SHARE = 0.5  # of the cost of all other moves
_HOP_SHARE = 0.1
_HOP_CHANCES = (0.3, 0.9)  # in a cycle. With few ensembles a hop is dear, but channels mix no other way


def even_effort(mean_frames: list[float], exchange: bool) -> Effort:
    """Return the effort for burn-in: equal shots in all ensembles, and the rest from the paths' lengths alone."""
    shooting = MEAN_SHOTS * sum(mean_frames)
    return with_hops((MEAN_SHOTS,) * len(mean_frames), 0.1 * shooting, shooting, mean_frames[0], 0.0, exchange)


def best_effort(counts: TisCounts, steps_per_frame: int, exchange: bool) -> Effort:
    """Return the shots in each ensemble, and the frames of the flux, that give the least error for the time."""
    shots, flux_frames = counts.shots.sum(axis=(0, 1)), counts.flux_frames.sum()
    cost = (counts.steps.sum(axis=(0, 1)) / shots + SHOT_STEPS) / steps_per_frame  # in frames
    variances = [ratio_variance(counts.successes[..., n], counts.tried[..., n]) for n in range(len(shots))]
    wanted = optimal_samples(np.array(variances), shots, cost)
    scale = MEAN_SHOTS / wanted.mean()
    planned = np.clip(np.rint(scale * wanted), 1, _MOST_SHOTS).astype(int)
    flux = scale * optimal_samples(ratio_variance(counts.crossings, counts.flux_frames), flux_frames, 1)
    lowest_frames = counts.frames[..., 0].sum() / shots[0]
    crossing_chance = counts.crossings.sum() / max(flux_frames, 1)
    return with_hops(tuple(planned.tolist()), flux, float(planned @ cost), lowest_frames, crossing_chance, exchange)


def with_transfers(
    effort: Effort, problem: Problem, tries: float, minus_path_frames: float, cycle_frames: float
) -> Effort:
    """Add transfers between sub-basins, if there are any. `tries` counts the [0-] paths that a cycle offers them."""
    if (bias := problem.sub_basin_bias) is None:
        return effort
    spacing = minus_path_frames * max(2.0, tries * bias.frames / (_TRANSFER_SHARE * cycle_frames))
    return replace(effort, transfer_spacing=math.ceil(spacing))


def with_hops(
    shots: tuple[int, ...], flux: float, shooting: float, lowest_frames: float, crossing_chance: float, exchange: bool
) -> Effort:
    """Return an `Effort` with the flux's frames kept within bounds and, if ensembles exchange paths, with hops.

    `flux` and `shooting` are a cycle's frames of each, `lowest_frames` is the mean length of the lowest ensemble's
    paths, and `crossing_chance` is the effective crossings per frame of plain dynamics.
    """
    flux_frames = math.ceil(np.clip(flux, _FLUX_SHARES[0] * shooting, _FLUX_SHARES[1] * shooting))
    if not exchange:
        return Effort(shots, flux_frames)
    budget = _HOP_SHARE * (shooting + flux_frames)
    window = math.ceil(max(budget, 10 * lowest_frames))
    return Effort(
        shots=shots,
        flux_frames=flux_frames,
        hop_chance=float(np.clip(budget / window, *_HOP_CHANCES)),
        hop_window=window,
        hop_farthest=max(1, int(crossing_chance * window)),
    )
