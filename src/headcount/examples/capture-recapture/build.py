"""Simulate this example's capture histories."""

from pathlib import Path

import numpy as np
import pandas as pd

ANIMALS, OCCASIONS, PHI, P = 200, 10, 0.7, 0.4

rng = np.random.default_rng(1)
alive = np.cumprod(rng.random((ANIMALS, OCCASIONS - 1)) < PHI, axis=1)
seen = alive * (rng.random(alive.shape) < P)
histories = ["1" + "".join(map(str, row)) for row in seen]
table = pd.DataFrame({"animal": np.arange(1, ANIMALS + 1), "ch": histories})
table.to_csv(Path(__file__).parent / "histories.csv", index=False)
