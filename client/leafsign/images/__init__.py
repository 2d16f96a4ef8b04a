"""Firmware files that hold addresses as well as bytes. Only `kinds` is imported unless `--image` is given."""
