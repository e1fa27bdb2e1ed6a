"""kafka-python behind the line protocol."""

import time

from kafka import KafkaConsumer, KafkaProducer

from protocol import HANDLING_SECONDS, Settings, commands, end_of_input, keywords, run, say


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
    while not ended.is_set():
        for records in consumer.poll(timeout_ms=1000).values():
            for record in records:
                say("handled", record.key, record.value, record.partition, record.offset)
                time.sleep(HANDLING_SECONDS)
    consumer.close()


if __name__ == "__main__":
    run(produce, consume)
