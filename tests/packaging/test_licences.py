"""The copyright file covers the libraries behind `--image`, with no need to build the package."""

import re
import subprocess
import sys
import sysconfig
from pathlib import Path

from support.outside import ROOT

NAMES = ("argparse_addons", "bincopy", "humanfriendly", "pyelftools")


def test_image_libraries_and_what_they_bundle_have_their_licences(tmp_path):
    for name in NAMES:
        (found,) = Path(sysconfig.get_path("purelib")).glob(f"{name}-*.dist-info")
        (tmp_path / found.name).symlink_to(found)
    text = subprocess.check_output([sys.executable, ROOT / "packaging/licences.py", tmp_path], text=True)
    texts = dict(zip(NAMES, re.split(r"={78}\n", text)[2::2], strict=True))
    assert all("Permission is hereby granted" in each for each in texts.values())
    assert "public domain" in texts["pyelftools"] and "Tomer Filiba" in texts["pyelftools"]
