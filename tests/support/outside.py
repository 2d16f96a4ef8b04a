"""Things from outside the project: public vectors and other people's tools."""

import json
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
VECTORS = Path(os.environ.get("LEAFSIGN_VECTORS", ROOT.parent / "shared" / "vectors"))


def require(present, reason):
    """Skip when something outside the project is absent; in CI, fail instead."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def tool(name):
    path = shutil.which(name)
    require(path, f"{name} is not installed")
    return path


def vectors(name):
    """One vector file, such as `lms/rfc8554.json`. Call it inside a test."""
    require((VECTORS / name).is_file(), f"{name} is not in {VECTORS}; set LEAFSIGN_VECTORS")
    return json.loads((VECTORS / name).read_text())
