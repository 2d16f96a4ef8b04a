"""The life of a ceremony's process: it answers the keeper until the keeper hangs up."""

import contextlib
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from leafsignd.boundary.ceremony import CeremonyRequests, KeeperRequests
from leafsignd.boundary.tables import Gone
from leafsignd.boundary.turns import Turns
from leafsignd.ceremony.conductor import Conductor
from leafsignd.host import lower_priority


def run(keeper: socket.socket, bell: socket.socket) -> None:
    """A byte on `bell` tells the keeper that the trees are built."""

    def start_building(build: Callable[[], None], yield_to_requests: bool) -> Future[None]:
        built = ThreadPoolExecutor(1, "trees", lower_priority if yield_to_requests else None).submit(build)
        built.add_done_callback(lambda _: bell.send(b"!"))
        return built

    turns = Turns(keeper, CeremonyRequests, KeeperRequests)
    turns.handler = Conductor(turns.other, time.time, start_building)
    with contextlib.suppress(Gone):
        turns.answer_for_ever()
