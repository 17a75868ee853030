"""What all the experiments of one run share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Run:
    trials: int
    seed: int
    largest: int  # frames, in the plot of time
    data: Path
    plots: Path

    def rng(self, trial: int) -> np.random.Generator:
        """Trials draw the same numbers whichever experiments came before."""
        return np.random.default_rng([self.seed, trial])

    def fewer(self, divisor: int) -> Run:
        return replace(self, trials=max(1, self.trials // divisor))
