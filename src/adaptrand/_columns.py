"""What a column means, whatever container holds it."""

import pandas as pd


def standardise(series: pd.Series) -> pd.Series:
    """The column in the one container of its kind, under the same index and name."""
    return series
