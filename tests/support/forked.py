"""The installed programs, in processes that are forked from one that has done its imports: they take most of a start.

Only plain runs start this way. One with a wrapper, a terminal, another user or other settings runs the program itself.
"""

import functools
import json
import os
import select
import socket
import subprocess
import sys


class Forked:
    """Ends as a `subprocess.Popen` does. `streams` are the descriptors of its standard input, output and error."""

    def __init__(self, command, streams, env, cwd=None):
        self.args, self.returncode = list(map(str, command)), None
        self._line, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        os.umask(umask := os.umask(0o22))
        request = json.dumps([self.args, env, os.path.abspath(cwd or "."), umask]).encode()
        with theirs:
            socket.send_fds(_parent_of(os.path.basename(command[0])), [request], [theirs.fileno(), *streams])
        self.pid = int(self._line.recv(20))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._line], [], [], timeout)[0]:
            with self._line:
                self.returncode = int(self._line.recv(20))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode


def run(command, env, cwd, timeout):
    """Like `subprocess.run`, with no input, and both outputs captured as bytes."""
    pipes = [os.pipe(), os.pipe()]
    with open(os.devnull) as nothing:
        process = Forked(command, [nothing.fileno(), *(write for _, write in pipes)], env, cwd)
    for _, write in pipes:
        os.close(write)
    output = {read: bytearray() for read, _ in pipes}
    left = set(output)
    while left:
        if not (ready := select.select(left, [], [], timeout)[0]):
            os.kill(process.pid, 9)
            raise subprocess.TimeoutExpired(command, timeout)
        for read in ready:
            output[read] += (data := os.read(read, 1 << 16))
            if not data:
                left.remove(read)
                os.close(read)
    return subprocess.CompletedProcess(command, process.wait(timeout), *map(bytes, output.values()))


@functools.cache
def _parent_of(program):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    env = {**os.environ, "SSL_CERT_FILE": os.devnull}
    with theirs:
        subprocess.Popen([sys.executable, "-P", __file__, program], stdin=theirs, env=env)
    return ours


def _serve(program):
    """Returns only in a process that is to run the program."""
    import gc
    import importlib
    import signal

    module = importlib.import_module({"leafsign": "leafsign.cli", "leafsignd": "leafsignd.main"}[program])
    for name in set(getattr(module, "COMMANDS", {}).values()):
        importlib.import_module(f"leafsign.cli.{name}")
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=os.dup(0))
    while (received := socket.recv_fds(requests, 1 << 20, 4))[0]:
        (line, *streams), (sys.argv, env, cwd, umask) = received[1], json.loads(received[0])
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            requests.close()
            if (pid := os.fork()) == 0:
                for number, stream in enumerate(streams):
                    os.dup2(stream, number)
                _close(received[1])
                sys.stdin, sys.stdout, sys.stderr = (_reopened(number) for number in range(3))
                os.environ.clear()
                os.environ.update(env)
                os.chdir(cwd)
                os.umask(umask)
                return module.main
            _close(streams)
            try:
                os.write(line, b"%d" % pid)
                os.write(line, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            finally:
                os._exit(0)
        _close(received[1])
    sys.exit()


def _reopened(number):
    settings = {"buffering": 1, "errors": "backslashreplace"} if number == 2 else {}
    stream = open(number, "w" if number else "r", closefd=False, **settings)  # noqa: SIM115
    stream.buffer.raw.name = ("<stdin>", "<stdout>", "<stderr>")[number]
    return stream


def _close(descriptors):
    for each in descriptors:
        os.close(each)


if __name__ == "__main__":
    _serve(sys.argv[1])()
