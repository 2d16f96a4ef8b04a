"""The token program with other limits: `small_token.py FLASH_FILE LINK keys=8 shares=8 ...`."""

import os
import sys

if __name__ == "__main__":
    del sys.path[0]  # This folder's `secrets` and `site` are not Python's.

    from leafsign_core.link.messages import Limits
    from leafsign_core.storage import Folder
    from leafsign_token import flash, ports
    from leafsign_token.device import Device

    flash.MEMORY_KIB = 8
    flash_file, link, *settings = sys.argv[1:]
    limits = Limits(**{name: int(value) for name, value in (each.split("=") for each in settings)})
    folder, name = os.path.split(flash_file)
    ports.serve_link(Device(flash.Flash(Folder(os, folder), name), limits), link)
