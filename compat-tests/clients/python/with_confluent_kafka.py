"""confluent-kafka, and so librdkafka, behind the line protocol."""

import threading
import time

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer

from protocol import HANDLING_SECONDS, Settings, commands, end_of_input, run, say

OWN_NAMES = {"fetch.max.wait.ms": "fetch.wait.max.ms", "metadata.max.age.ms": "topic.metadata.refresh.interval.ms"}


def renamed(settings: Settings) -> Settings:
    return {OWN_NAMES.get(name, name): value for name, value in settings.items()}


def report(error: KafkaError | None, message: Message) -> None:
    if error is None:
        offset = message.offset()
        say("acked", message.key(), message.value(), message.partition(), -1 if offset is None else offset)
    else:
        say("failed", message.key(), message.value(), error)


def produce(topic: str, settings: Settings) -> None:
    producer = Producer(renamed(settings))
    if "transactional.id" in settings:
        producer.init_transactions()
    ended = threading.Event()

    def serve_reports() -> None:
        while not ended.is_set():
            producer.poll(0.1)

    reporter = threading.Thread(target=serve_reports, daemon=True)
    reporter.start()
    for command, *fields in commands():
        if command == b"send":
            producer.produce(topic, key=fields[0], value=fields[1], on_delivery=report)
        else:
            getattr(producer, f"{command.decode()}_transaction")()
            say("done", command)
    ended.set()
    reporter.join()
    producer.flush()


def consume(topic: str, settings: Settings) -> None:
    # By default a record may be committed before it has been handled.
    consumer = Consumer({**renamed(settings), "enable.auto.offset.store": "false"})
    consumer.subscribe([topic])
    ended = end_of_input()
    while not ended.is_set():
        if (message := consumer.poll(0.2)) is None:
            continue
        if error := message.error():
            raise KafkaException(error)
        say("handled", message.key(), message.value(), message.partition(), message.offset())
        consumer.store_offsets(message)
        time.sleep(HANDLING_SECONDS)
    consumer.close()


if __name__ == "__main__":
    run(produce, consume)
