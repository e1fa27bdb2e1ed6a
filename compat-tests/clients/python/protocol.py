"""The line protocol of docs/clients.md, for the three Python programs."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator

Settings = dict[str, str]
Role = Callable[[str, Settings], None]

HANDLING_SECONDS = 0.001


def run(produce: Role, consume: Role, **more: Role) -> None:
    logging.basicConfig(level=logging.WARNING)
    role, topic, *settings = sys.argv[1:]
    {"produce": produce, "consume": consume, **more}[role](topic, parse(settings))


def parse(settings: list[str]) -> Settings:
    return dict(setting.split("=", 1) for setting in settings)


def commands() -> Iterator[list[bytes]]:
    return (line.rstrip(b"\n").split(b"\t") for line in sys.stdin.buffer)


def end_of_input() -> threading.Event:
    ended = threading.Event()

    def wait() -> None:
        os.read(sys.stdin.fileno(), 1)
        ended.set()

    threading.Thread(target=wait, daemon=True).start()
    return ended


def say(*fields: object) -> None:
    line = b"\t".join(field if isinstance(field, bytes) else str(field).encode() for field in fields)
    os.write(sys.stdout.fileno(), line + b"\n")


def keywords(settings: Settings) -> dict[str, str | int | bool]:
    """The settings as kafka-python and aiokafka spell them."""

    def typed(value: str) -> str | int | bool:
        return int(value) if value.isdigit() else {"true": True, "false": False}.get(value, value)

    return {name.replace(".", "_"): typed(value) for name, value in settings.items()}
