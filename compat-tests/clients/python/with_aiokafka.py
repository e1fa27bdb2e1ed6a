"""aiokafka behind the line protocol."""

import asyncio
import functools
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.structs import RecordMetadata

from protocol import HANDLING_SECONDS, Settings, end_of_input, keywords, run, say


def report(key: bytes, value: bytes, answer: asyncio.Future[RecordMetadata]) -> None:
    if error := answer.exception():
        say("failed", key, value, repr(error))
    else:
        say("acked", key, value, answer.result().partition, answer.result().offset)


async def produce(topic: str, settings: Settings) -> None:
    lines = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
    async with AIOKafkaProducer(**keywords(settings)) as producer:
        async for line in lines:
            command, *fields = line.rstrip(b"\n").split(b"\t")
            if command == b"send":
                answer = await producer.send(topic, key=fields[0], value=fields[1])
                answer.add_done_callback(functools.partial(report, fields[0], fields[1]))
            else:
                await getattr(producer, f"{command.decode()}_transaction")()
                say("done", command)


async def consume(topic: str, settings: Settings) -> None:
    ended = end_of_input()
    async with AIOKafkaConsumer(topic, **keywords(settings)) as consumer:
        while not ended.is_set():
            # One at a time, since all that has been handed out may be committed at the next `await`.
            for records in (await consumer.getmany(timeout_ms=200, max_records=1)).values():
                for record in records:
                    say("handled", record.key, record.value, record.partition, record.offset)
                    await asyncio.sleep(HANDLING_SECONDS)


if __name__ == "__main__":
    run(lambda *args: asyncio.run(produce(*args)), lambda *args: asyncio.run(consume(*args)))
