"""`licences.py FOLDER`: prints the package's copyright file, with the licence of each library in FOLDER."""

import re
import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path

_HEADING = """\
This package holds leafsign and, in /usr/lib/leafsign/packages, the libraries below.
Each is listed with the licence files that it comes with. What is compiled into one,
such as OpenSSL into cryptography, is listed in the sboms folder of its .dist-info.
"""
_LICENCE_FILE = re.compile(r"\.dist-info/(.*/)?(LICEN[CS]E|COPYING|NOTICE)[^/]*$", re.IGNORECASE)
_LEFT_OUT = Path(__file__).with_name("notices")  # For code that a library bundles without its licence.
_NOTICE = re.compile(r"^# *((?:\(C\)|Copyright|SPDX-License-Identifier:) .*)", re.MULTILINE)


def licence(library: Distribution) -> str:
    files = library.files or []
    if texts := [each.read_text().strip() for each in files if _LICENCE_FILE.search(str(each))]:
        return "\n\n".join(texts)
    # pyserial's wheel has no licence file, but each source file names its authors and the licence.
    sources = (each.read_text() for each in files if each.suffix == ".py" and ".." not in each.parts)
    notices = sorted({" ".join(line.split()) for text in sources for line in _NOTICE.findall(text)})
    if "SPDX-License-Identifier: BSD-3-Clause" not in notices:
        sys.exit(f"make dist: {library.name} comes with no licence\nhint: teach {__file__} where to find it")
    terms = Path("/usr/share/common-licenses/BSD").read_text().partition("\n\n")[2]
    return "\n".join(
        [*notices, "", "The terms, with these authors in place of the Regents:", "", terms.strip()]
    )


def main(folder: str) -> None:
    print(_HEADING)
    for library in sorted(distributions(path=[folder]), key=lambda each: each.name.lower()):
        if library.name != "leafsign":
            print(f"{'=' * 78}\n{library.name} {library.version}\n{'=' * 78}\n\n{licence(library)}\n")
            if (notice := _LEFT_OUT / f"{library.name.lower()}.txt").exists():
                print(notice.read_text())


if __name__ == "__main__":
    main(sys.argv[1])
