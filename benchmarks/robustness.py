"""Root-mean-square angle to the true axis, in degrees. Usage: python benchmarks/robustness.py

n = 500, p = 10 and λ = 10. Outliers are drawn from N((50, 100, 0, …), I).
"""

import numpy as np
from baseline import draw
from sklearn.decomposition import PCA

import jspca

REPLICATES, N, P = 200, 500, 10
MODELS = {"normal": (None, 0), "t3": (3, 0), "Cauchy": (1, 0)}
MODELS |= {f"{share:.0%} outliers": (None, share) for share in (0.1, 0.2, 0.3)}
ESTIMATORS = {
    "PCA": PCA(1),
    "plain": jspca.SpatialPCA(inference=False),
    "reweighted": jspca.SpatialPCA(reweight=True, inference=False),
}

if __name__ == "__main__":
    print(f"{'(Monte-Carlo error)':20}", *(f"{name:>14}" for name in ESTIMATORS))
    for label, (df, share) in MODELS.items():
        xs, count = draw((REPLICATES, N, P), 10, df), round(share * N)
        xs[:, :count] = draw((REPLICATES, count, P), 1, None, seed=1)
        xs[:, :count, :2] += [50, 100]
        entries = []
        for estimator in ESTIMATORS.values():
            cosines = np.abs([estimator.fit(x).components_[0, 0] for x in xs])
            squares = np.degrees(np.arccos(np.minimum(cosines, 1))) ** 2
            rms = np.sqrt(squares.mean())
            entries.append(f"{rms:7.2f} ({squares.std() / np.sqrt(REPLICATES) / (2 * rms):.2f})")
        print(f"{label:20}", *entries, flush=True)
