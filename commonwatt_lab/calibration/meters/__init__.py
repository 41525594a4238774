"""Reads electricity meter exports into one table of kWh by meter and period."""

from commonwatt_lab.calibration.meters.options import MeterOptions
from commonwatt_lab.calibration.meters.reading import read_meters
from commonwatt_lab.calibration.meters.records import Readings

__all__ = ["MeterOptions", "Readings", "read_meters"]
