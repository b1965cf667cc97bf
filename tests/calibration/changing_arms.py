"""A design whose arms open and close, written plainly. An Experiment would be too slow here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

BATCH = 20
EXPLORED = 0.3


@dataclass(frozen=True, eq=False)
class ChangingArms:
    """Even chances among the open arms or, if it ``adapts``, epsilon-greedy ones."""

    is_open: np.ndarray
    adapts: bool = False
    drops_at: int | None = None

    def assign(self, n, outcomes, rng):
        is_open = self.is_open.copy()
        n_arms = is_open.shape[1]
        chances, arm = np.zeros((n, n_arms)), np.zeros(n, dtype=int)
        for start in range(0, n, BATCH):
            batch = slice(start, start + BATCH)
            seen = outcomes[np.arange(start), arm[:start]]
            counts = np.bincount(arm[:start], minlength=n_arms)
            means = np.bincount(arm[:start], seen, n_arms) / np.maximum(counts, 1)
            if start == self.drops_at:
                is_open[start:, 1 + means[1:].argmin()] = False
            chances[batch] = is_open[batch] / is_open[batch].sum(axis=1, keepdims=True)
            if self.adapts and counts[is_open[start]].all():
                best = np.where(is_open[batch], means, -np.inf).argmax(axis=1)
                chances[batch] = EXPLORED * chances[batch] + (1 - EXPLORED) * np.eye(n_arms)[best]
            arm[batch] = rng.multinomial(1, chances[batch]).argmax(axis=1)
        columns = {f"p_{z}": column for z, column in enumerate(chances.T)}
        return pd.DataFrame({"arm": arm, "y": outcomes[np.arange(n), arm], **columns})
