"""Reads customers from a data frame, with a row for each."""

import logging
from typing import Any

from commonwatt.errors import quoted
from commonwatt.values import Problems
from commonwatt_lab.scenarios.customer import CUSTOMER_KEYS, Customer, customer_from, named_columns

_KEYS = *CUSTOMER_KEYS, "derivative"
_log = logging.getLogger("commonwatt")


def is_frame(value: object) -> bool:
    """Whether this is one of pandas' frames. Asking must not import pandas."""
    return all(hasattr(value, name) for name in ("columns", "index", "to_dict", "isna"))


def customers_in(frame: Any) -> list[Customer]:
    """Its columns are the keys of a Customer, and an empty cell leaves one out.

    With no column `id`, an index that is named or holds text gives the ids.
    """
    columns = named_columns([str(each).strip() for each in frame.columns], _KEYS, ["valuation"])
    if unused := [quoted(name) for name in columns if name not in _KEYS]:
        _log.warning("customers: not used: column %s.", ", ".join(unused))
    index_has_ids = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    rows = zip(frame.index, frame.to_numpy(object), frame.isna().to_numpy(), strict=True)
    customers, problems = [], Problems()
    for number, (label, cells, missing) in enumerate(rows, start=1):
        given = zip(columns, cells, missing, strict=True)
        keys = {key: cell for key, cell, empty in given if key in _KEYS and not empty}
        if isinstance(name := keys.get("id"), float) and name.is_integer():
            keys["id"] = int(name)  # pandas makes floats of whole numbers at the least cause
        if not index_has_ids and frame.index.is_unique:
            number = label + 1  # so that a customer keeps its id when other rows are dropped
        usual_id = "" if "id" in columns else label if index_has_ids else f"customer-{number}"
        with problems.at(f"row {label!r:.60}"):
            customers.append(customer_from({"id": usual_id} | keys))
    problems.raise_any()
    return customers
