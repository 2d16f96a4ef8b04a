"""What the daemon's processes may ask of each other (`front`, `ceremony`), and how it is carried."""
