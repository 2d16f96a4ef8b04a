"""`make test-lowest`: runs some tests on the lowest version that pyproject.toml allows of each dependency.

Those versions go into a folder that is put in front of this environment, so nothing is built again.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
# For each dependency, tests that use what leafsign needs of it. They must be quick: CI has a time limit.
TESTS = {
    "aiohttp": ["daemon/test_limits.py::test_stalled_broken_and_idle_clients_are_dropped_and_cost_no_leaf"],
    "bincopy": ["encodings/test_image_records.py"],
    "cbor2": ["encodings/test_published.py"],
    "click": ["sharing/test_share_command.py::test_nothing_is_overwritten"],
    "cobs": ["tokens/test_protocol_vectors.py::test_every_vector_on_the_page_is_right"],
    "cryptography": ["tokens/test_protocol_vectors.py::test_hpke_vector_decrypts"],
    "etcd3gw": ["fleet/test_door_failover.py::test_request_waits_out_a_witness_that_is_away"],
    "filelock": ["daemon/test_signing.py::test_one_daemon_for_each_folder_and_socket"],
    "prometheus-client": ["daemon/test_signing.py::test_metrics_show_state_remainders_latency_and_refusals"],
    "pyelftools": ["encodings/test_image_elf.py"],
    "pyserial": ["tokens/test_port_errors.py"],
    "rich": ["daemon/test_batch_command.py::test_terminal_gets_a_bar_and_names_stay_plain_text"],
    "tpm2-pytss": ["tpm/test_shared_tpm.py::test_tpm_that_goes_away_is_refused_until_it_is_back"],
    "urllib3": ["fleet/test_failures.py::test_leaf_whose_claim_got_no_answer_never_signs"],
}


def lowest_allowed() -> dict[str, Version]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        each for name, extra in project["optional-dependencies"].items() if name != "dev" for each in extra
    ]
    found: dict[str, Version] = {}
    for requirement in map(Requirement, project["dependencies"] + extras):
        name = canonicalize_name(requirement.name)
        bounds = [each.version for each in requirement.specifier if each.operator in (">=", "==", "~=")]
        if not bounds or name not in TESTS:
            sys.exit(f"test-lowest: give {name} a lower bound in pyproject.toml, and tests in {__file__}")
        found[name] = max(map(Version, bounds))
    return found


def main() -> int:
    installed: dict[str, Version] = {canonicalize_name(d.name): Version(d.version) for d in distributions()}
    # `make test` covers one that is at its lowest already. An extra that cannot be installed here is left out.
    lower = {
        name: lowest for name, lowest in lowest_allowed().items() if installed.get(name, lowest) != lowest
    }
    pins = [f"{name}=={version}" for name, version in lower.items()]
    print("lower than installed:", *pins or ["none"], flush=True)
    if not pins:
        return 0
    tests = [f"tests/{test}" for name in lower for test in TESTS[name]]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # Some tests run commands as other users.
        install = [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--disable-pip-version-check",
            "--no-compile",
        ]
        if status := subprocess.call([*install, "--no-warn-conflicts", "--target", folder, *pins]):
            return status
        pytest = [sys.executable, "-m", "pytest", "-q", "-n", "2", *tests]
        return subprocess.call(pytest, cwd=ROOT, env=os.environ | {"PYTHONPATH": folder})


if __name__ == "__main__":
    sys.exit(main())
