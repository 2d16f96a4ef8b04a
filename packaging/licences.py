"""`licences.py FOLDER`: prints the package's copyright file, with the licence of each library in FOLDER."""

import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path

_NAMES = ("LICEN", "COPYING", "NOTICE")
_HEADING = """\
This package holds leafsign and, in /usr/lib/leafsign/packages, the libraries below.
Each is listed with the licence files that it comes with.
"""


def licence_texts(library: Distribution, folder: Path) -> list[str]:
    name = library.name.lower().replace("-", "_")
    (metadata,) = (each for each in folder.glob("*.dist-info") if each.name.lower().startswith(f"{name}-"))
    files = (each for each in sorted(metadata.rglob("*")) if each.name.upper().startswith(_NAMES))
    return [each.read_text().strip() for each in files if each.is_file()]


def main(folder: Path) -> None:
    print(_HEADING)
    for library in sorted(distributions(path=[str(folder)]), key=lambda each: each.name.lower()):
        if library.name != "leafsign":
            print(f"{'=' * 78}\n{library.name} {library.version}\n{'=' * 78}\n")
            print(*licence_texts(library, folder), sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
