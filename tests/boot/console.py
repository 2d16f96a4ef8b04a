"""Runs in the guest, as root: takes a command from the test on a virtual serial port, and reports its end."""

import json
import subprocess
import tempfile

with open("/dev/virtio-ports/console", "r+b", buffering=0) as port:

    def say(*message):
        data = json.dumps(message).encode() + b"\n"
        while data:
            data = data[port.write(data) :]

    say("ready")
    for line in open(port.fileno(), closefd=False):  # noqa: SIM115 - a buffered reader of the same port
        # A file, not a pipe: a command may leave a process behind that keeps its output open.
        with tempfile.TemporaryFile() as output:
            done = subprocess.run(json.loads(line), stdin=subprocess.DEVNULL, stdout=output, stderr=output)
            output.seek(0)
            say(done.returncode, output.read().decode(errors="replace"))
