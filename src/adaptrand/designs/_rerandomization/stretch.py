"""Stretches of small, equal blocks on many paths, with the covariates' work done at once."""

from collections.abc import Sequence

import numpy as np

from adaptrand._kernels import listed
from adaptrand._typing import IntArray
from adaptrand.designs import _balance
from adaptrand.designs._allocation import Counts, all_assignments
from adaptrand.designs._protocol import Draw, State, Step, Uniforms
from adaptrand.designs._rerandomization.acceptance import Rule

# Whitening a stretch costs the square of its blocks, and of the covariates.
_MOST_BLOCKS, MOST_COVARIATES = 16, 20


def stretch_starts(sizes: IntArray) -> IntArray:
    """The first block of each stretch, and then the number of blocks."""
    changes = np.diff(sizes, prepend=0, append=0) != 0
    changes[::_MOST_BLOCKS] = True
    return np.flatnonzero(changes)


def draw_stretch(
    state: State, stretch: Step, counts: Counts, rules: Sequence[Rule], uniforms: Uniforms
) -> Draw:
    """Draw a block for each rule, from the uniform numbers that single steps would use."""
    assignments, n_paths, n_arms = all_assignments(counts), state.n_paths, len(counts)
    blocks = np.ascontiguousarray(stretch.features).reshape(len(rules), sum(counts), -1)
    sums = state.paths["sums"].reshape(n_paths, -1)
    totals = state.paths["counts"][0] + np.outer(np.arange(len(rules) + 1), counts)
    means, transforms = _balance.whiten_in_turn(state, blocks)
    contrasts = np.array([_balance.arm_contrasts(each) for each in totals[1:].tolist()])
    # For each block, the map from the arms' sums of covariates to the vector that is scored.
    loadings = np.einsum("bzc,bjr->bzjcr", contrasts, transforms)
    loadings = loadings.reshape(len(rules), sums.shape[1], -1)
    centres = (totals[:-1, :, None] * means[:, None]).reshape(len(rules), -1)
    received = (assignments[:, None] == np.arange(n_arms)[:, None]).reshape(-1, sum(counts))
    indicators, centred = received.astype(float), blocks - means[:, None]

    chosen, marginals = np.empty((n_paths, len(rules)), dtype=np.intp), []
    row_starts = len(assignments) * np.arange(n_paths)
    for b, rule in enumerate(rules):
        own = loadings[b].T @ (indicators @ centred[b]).reshape(len(assignments), -1).T
        offsets = np.dot(sums - centres[b], loadings[b])
        accepted, sizes, chances = listed.accept(assignments, n_arms, own, offsets, *rule)
        which = (uniforms(2)[:, 1] * sizes).astype(np.intp)
        chosen[:, b] = accepted.take(row_starts + which)
        sums = sums + (indicators @ blocks[b]).reshape(len(assignments), -1).take(chosen[:, b], 0)
        marginals.append(chances)
    arm = assignments.astype(np.intp).take(chosen, axis=0).reshape(n_paths, -1)
    return Draw(arm, np.concatenate(marginals, axis=1))
