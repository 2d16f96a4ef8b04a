"""An H20 key from start to finish. Run `PYTHONPATH=tests .venv/bin/python benchmarks/tall_tree.py`."""

import os
import subprocess
import time

import measure
from peers import seconds

from leafsign.ceremony.admin import Admin
from support.command import BIN
from support.site import Site, wait_until


def init(site: Site, *tokens: int) -> subprocess.Popen[bytes]:
    options = ["--threshold", "2", "--shares", "3", "--params", "20/8,10/8", *site.tokens(*tokens)]
    return subprocess.Popen([BIN / "leafsign", "init", *options], env={**os.environ, **site.env})


def main() -> None:
    with Site() as site:
        site.start()
        with init(site, 3, 4, 5):
            view = wait_until(lambda: (each := site.open_ceremony()) and each.progress and each)
            time.sleep(2)
            cancelled = time.perf_counter()
            Admin(site.admin).cancel(view.id)
            wait_until(lambda: "init: cancelled" in site.log())  # Logged once the build's threads have ended.
            print(f"cancel: the build stopped within {time.perf_counter() - cancelled:.2f} s")
        site.rack.ports(0, 1, 2)
        print(
            f"init: {seconds(lambda: init(site, 0, 1, 2).wait()):.0f} s, in {measure.peak_mib(site):.0f} MiB"
        )
        print(f"node cache: {next(site.state.glob('nodes-*')).stat().st_size:,} bytes")
        print("unlock, last PIN to signature:", [f"{measure.unlock_time(site):.2f} s" for _ in range(3)])


if __name__ == "__main__":
    main()
