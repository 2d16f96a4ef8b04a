"""A holder's side of a ceremony. The PIN stops here; a share only passes through, encrypted."""
