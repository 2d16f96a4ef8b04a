"""The signing daemon. Each of `front`, `keeper` and `ceremony` is a process; `boundary` is what they may ask."""
