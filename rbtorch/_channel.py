"""Messages between a buffer's owner and its writers, over a Unix socket in a private folder.

It loads no torch, since Ray runs a `Client` beside the owner for each writer on another node.
"""

import os
import pickle
import select
import shutil
import socket
import struct
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

#: How many of a writer's chunks may wait for the owner. Then the writer waits.
MOST_IN_FLIGHT = 4
OWNER_IS_GONE = "the buffer's owner has ended, or has closed its writers"
_LENGTH = struct.Struct("<Q")
_READ_BYTES = 1 << 17
_LONGEST_FOLDER = 70  # A socket's whole path may have about 100 bytes.

_sockets: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()
_opening = threading.RLock()


def _opened(make: Callable[[], socket.socket]) -> socket.socket:
    with _opening:
        _sockets.add(made := make())
    return made


def _close_inherited() -> None:
    """A forked child's copy of a socket would hide its parent's death from the other side."""
    for each in _sockets:
        each.close()
    _opening.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_opening.acquire, after_in_parent=_opening.release, after_in_child=_close_inherited
    )


def encoded(message: Any) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(body)) + body


class Channel:
    """One end of a connection. A message arrives whole or not at all."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)
        self.socket, self._unread = end, bytearray()

    def receive(self) -> Any:
        """The next message, or an EOFError."""
        return pickle.loads(self._read(*_LENGTH.unpack(self._read(_LENGTH.size))))

    def tell(self, message: Any) -> None:
        """Send a short message, if the other side is still there."""
        with suppress(OSError):
            self.socket.sendall(encoded(message))

    def stop_receiving(self) -> None:
        """Refuse further messages. Those that were sent can still be read."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RD)

    def _read(self, size: int) -> bytearray:
        # Few, large reads, since after each the thread must win the GIL again.
        while (missing := size - len(self._unread)) > 0:
            flags = socket.MSG_WAITALL if missing >= _READ_BYTES else 0
            try:
                data = self.socket.recv(max(missing, _READ_BYTES), flags)
            except OSError:
                data = b""
            if not data:
                raise EOFError
            self._unread += data
        taken = self._unread[:size]
        del self._unread[:size]
        return taken


class Server:
    """It listens in a folder that only this user may enter."""

    def __init__(self) -> None:
        if not hasattr(socket, "AF_UNIX"):
            raise OSError("writers need Unix sockets, so on Windows use WSL")
        is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
        self._folder = tempfile.mkdtemp(prefix="rbtorch-", dir=None if is_short else "/tmp")
        self.address = os.path.join(self._folder, "writers")
        self._socket = _opened(lambda: socket.socket(socket.AF_UNIX))
        self._socket.bind(self.address)
        self._socket.listen(socket.SOMAXCONN)
        self._socket.setblocking(False)
        self.is_closed = False

    def accept(self) -> Channel | None:
        """Wait for the next client. None once the server is closed."""
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        while not self.is_closed:
            if poller.poll(200):
                with suppress(BlockingIOError, ConnectionError):
                    return Channel(_opened(lambda: self._socket.accept()[0]))
        self._socket.close()
        return None

    def close(self) -> None:
        self.is_closed = True
        shutil.rmtree(self._folder, ignore_errors=True)


class Client:
    """The owner answers each message, or sends an exception and ends the connection."""

    def connect(self, address: str) -> None:
        self._channel = Channel(_opened(lambda: socket.socket(socket.AF_UNIX)))
        self._unanswered = 0
        try:
            # Once the owner has gone, anyone could make a folder of that name.
            if os.lstat(os.path.dirname(address)).st_uid != os.getuid():
                raise PermissionError
            self._channel.socket.connect(address)
        except OSError:
            raise ConnectionError(
                f"{OWNER_IS_GONE}. If it is on another machine, send the writer through Ray"
            ) from None

    def send(self, message: bytes, wait: bool) -> Any:
        """Send an `encoded` message. With `wait`, give its answer."""
        try:
            self._channel.socket.sendall(message)
        except OSError:
            wait = True  # For the reason.
        self._unanswered, answer = self._unanswered + 1, None
        while self._unanswered > (0 if wait else MOST_IN_FLIGHT - 1):
            try:
                answer = self._channel.receive()
            except EOFError:
                raise ConnectionError(OWNER_IS_GONE) from None
            if isinstance(answer, Exception):
                raise answer
            self._unanswered -= 1
        return answer

    def close(self) -> None:
        self._channel.socket.close()
