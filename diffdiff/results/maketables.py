"""The plug-in protocol of the `maketables` package, which needs no import of it."""

import pandas as pd

STAT_LABELS = {"N": "Observations", "n_units": "Units", "n_clusters": "Clusters"}
_COLUMNS = {"estimate": "b", "se": "se", "t_stat": "t", "p_value": "p"}


def coef_table(frame: pd.DataFrame, labels: list[str], alpha: float) -> pd.DataFrame:
    """From the columns of `Effects.to_frame`. The intervals' names hold their level, as ci95l does."""
    ci = f"ci{100 * (1 - alpha):.10g}"
    table = frame.rename(columns=_COLUMNS | {"lower": f"{ci}l", "upper": f"{ci}u"})
    return table.set_axis(pd.Index(labels, name="Coefficient"))
