"""The token program with other limits: `small_token.py FLASH_FILE LINK TCTI keys=8 shares=8 ...`. TCTI may be empty."""

import os
import sys

if __name__ == "__main__":
    del sys.path[0]  # This folder's `secrets` and `site` are not Python's.

    from leafsign_core.link.messages import Limits
    from leafsign_core.storage import Folder
    from leafsign_token import flash, ports
    from leafsign_token.device import Device
    from leafsign_token.main import _open

    flash.MEMORY_KIB = 8
    flash_file, link, tcti, *settings = sys.argv[1:]
    limits = Limits(**{name: int(value) for name, value in (each.split("=") for each in settings)})
    folder, name = os.path.split(flash_file)
    ports.serve_link(Device(_open(Folder(os, folder), name, tcti or None), limits), link)
