import numpy as np
import pandas as pd
from scipy.special import expit


def subjects(n=400, seed=0):
    """The effect is 1 + x. `d` and `dose` depend on x; `took` is confounded, but moved by `z`."""
    rng = np.random.default_rng(seed)
    x, other, hidden, noise = rng.normal(size=(4, n))
    e, z = expit(0.5 * x), rng.integers(2, size=n)
    df = pd.DataFrame({"x": x, "other": other, "e": e, "tau": 1 + x, "z": z, "d": 1 * (rng.random(n) < e)})
    df = df.assign(dose=x / 2 + rng.normal(size=n), took=1 * (3 * z + hidden > 1.5), m=other + e * df.tau)
    outcomes = {f"y_{name}": other + df.tau * df[name] + noise / 2 for name in ("d", "dose", "took")}
    labels = {
        "w": rng.uniform(0.5, 2, n),
        "school": rng.integers(40, size=n),
        "kind": rng.choice(list("abc"), n),
    }
    df = df.assign(**outcomes, **labels)
    return df.assign(y=df.pop("y_d"), y_took=df.y_took + hidden)
