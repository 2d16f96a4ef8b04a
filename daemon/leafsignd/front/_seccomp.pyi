def install() -> bool:
    """False if this kernel, or this architecture, has no such filter. Needs no_new_privs."""
