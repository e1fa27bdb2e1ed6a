"""kafka-python behind the line protocol."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
import time

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from protocol import HANDLING_SECONDS, Settings, commands, end_of_input, keywords, parse, run, say


def send(producer: KafkaProducer, topic: str, key: bytes, value: bytes) -> None:
    answer = producer.send(topic, key=key, value=value)
    answer.add_callback(lambda place: say("acked", key, value, place.partition, place.offset))
    answer.add_errback(lambda error: say("failed", key, value, repr(error)))


def produce(topic: str, settings: Settings) -> None:
    brokers = settings.pop("bootstrap.servers").split(",")
    producer = KafkaProducer(bootstrap_servers=brokers, **keywords(settings))
    if "transactional.id" in settings:
        producer.init_transactions()
    for command, *fields in commands():
        if command == b"send":
            send(producer, topic, *fields)
        else:
            getattr(producer, f"{command.decode()}_transaction")()
            say("done", command)
    producer.close()


def consume(topic: str, settings: Settings) -> None:
    brokers = settings.pop("bootstrap.servers").split(",")
    consumer = KafkaConsumer(topic, bootstrap_servers=brokers, **keywords(settings))
    ended = end_of_input()

    def interrupt() -> None:
        ended.wait()
        os.kill(os.getpid(), signal.SIGINT)

    # A poll that times out in the midst of a rejoin can leave the library outside its group for good, so none does.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        threading.Thread(target=interrupt, daemon=True).start()
        for record in consumer:
            say("handled", record.key, record.value, record.partition, record.offset)
            time.sleep(HANDLING_SECONDS)
    consumer.close()


def write_and_read(topic: str, value: bytes, settings: Settings) -> None:
    # The library only logs a failed handshake, and tries again until its timeout.
    def give_up(record: logging.LogRecord) -> bool:
        if record.getMessage().startswith("Bootstrap connection to"):
            say("refused", value, record.getMessage())
            os._exit(0)
        return True

    logging.getLogger("kafka.net.manager").addFilter(give_up)
    producer = KafkaProducer(**keywords(settings))
    place = producer.send(topic, value=value).get(timeout=60)
    producer.close()
    consumer, partition = KafkaConsumer(**keywords(settings)), TopicPartition(topic, place.partition)
    consumer.assign([partition])
    consumer.seek(partition, place.offset)
    say("read", next(consumer).value)
    consumer.close()


def probe(topic: str, _: Settings) -> None:
    for value, *settings in commands():
        arguments = (topic, value, parse([setting.decode() for setting in settings]))
        attempt = multiprocessing.get_context("fork").Process(target=write_and_read, args=arguments)
        attempt.start()
        attempt.join()


if __name__ == "__main__":
    run(produce, consume, probe=probe)
