"""Makes pandas' data frames, where pandas is installed."""

import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

from commonwatt.errors import RunError
from commonwatt.files import from_cell

DataFrame = Any  # pandas is optional


def new_frame(data: Any, **options: Any) -> DataFrame:
    """A frame of columns or rows."""
    return _pandas().DataFrame(data, **options)


def read_frame(source: bytes | Path, texts: Collection[str]) -> DataFrame:
    """One of our CSV files. The columns `texts` hold users' text, such as 007."""
    return _pandas().read_csv(
        io.BytesIO(source) if isinstance(source, bytes) else source,
        converters=dict.fromkeys(texts, from_cell),
    )


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise RunError("a data frame needs pandas. Install it: pip install pandas") from None
    return pandas
