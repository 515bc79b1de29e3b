"""The data's labels as dimensions of a PyMC model."""

import pandas as pd
import pymc as pm


def plain_labels(index: pd.Index) -> pd.Index:
    """Numbers, timestamps or text: nutpie refuses a model that has other coordinates."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    return index.astype(str) if index.dtype.kind == "O" else index


def dimension(context: pm.Model, name: str, dim: str, labels: pd.Index) -> str:
    """A dimension with these labels: `dim`, unless the model already has it with others."""
    if dim in context.coords and context.coords[dim] != tuple(labels):
        dim = f"{name}_{dim}"
    if dim not in context.coords:
        context.add_coord(dim, labels)
    return dim
