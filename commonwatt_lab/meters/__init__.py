"""Reads electricity meter exports into one table of kWh by meter and period."""

from commonwatt_lab.meters.options import MeterOptions
from commonwatt_lab.meters.reading import read_meters
from commonwatt_lab.meters.records import Readings

__all__ = ["MeterOptions", "Readings", "read_meters"]
