"""What programs and notebooks call. `commonwatt_lab` gives its public names."""
