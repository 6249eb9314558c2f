"""Parquet."""

import io

import pandas as pd
import pyarrow.parquet

from popl_jax._io.history.frames import frame_table
from popl_jax._io.table import Hints, RawTable, Stated

from . import limits


def parquet_frame(data: bytes) -> pd.DataFrame:
    with limits.unless_damaged("Parquet"):
        metadata = pyarrow.parquet.read_metadata(io.BytesIO(data))
        limits.check_table(metadata.num_rows, metadata.num_columns)
        return pd.read_parquet(io.BytesIO(data))


def parquet_table(data: bytes, name: str, hints: Hints) -> Stated | RawTable:
    frame = parquet_frame(data)
    if isinstance(frame.index, pd.RangeIndex):
        frame.index += 1
    return frame_table(frame, hints, name)
