// KafkaJS behind the line protocol of docs/clients.md.

import { once } from "node:events";
import { writeSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import kafkajs from "kafkajs";

const { CompressionTypes, Kafka, logLevel, Partitioners } = kafkajs;

const [role, topic, ...pairs] = process.argv.slice(2);
/** @type {Record<string, string>} */
const settings = Object.fromEntries(pairs.map((pair) => pair.split("=")));

const kafka = new Kafka({
  brokers: settings["bootstrap.servers"].split(","),
  clientId: settings["client.id"],
  logLevel: logLevel.WARN,
  // Its own logger would write some levels to standard output.
  logCreator: () => (entry) => writeSync(process.stderr.fd, JSON.stringify(entry.log) + "\n"),
});

/** @param {unknown[]} fields */
function say(...fields) {
  writeSync(process.stdout.fd, fields.join("\t") + "\n");
}

async function produce() {
  const producer = kafka.producer({
    createPartitioner: Partitioners.DefaultPartitioner,
    metadataMaxAge: Number(settings["metadata.max.age.ms"]),
    ...("transactional.id" in settings && {
      transactionalId: settings["transactional.id"],
      idempotent: true,
      maxInFlightRequests: 1,
    }),
  });
  await producer.connect();
  const compression = settings["compression.type"] === "gzip" ? CompressionTypes.GZIP : CompressionTypes.None;
  /** @type {import("kafkajs").Transaction | undefined} */
  let transaction;
  /** @type {{ key: string, value: string }[]} */
  const waiting = [];
  let sending = Promise.resolve();

  // KafkaJS neither batches calls nor keeps them in order, so each call waits for the last and takes all that waits.
  async function sendWaiting() {
    const messages = waiting.splice(0);
    try {
      await (transaction ?? producer).send({ topic, compression, messages });
      // The answer has places only for whole batches.
      messages.forEach(({ key, value }) => say("acked", key, value, -1, -1));
    } catch (error) {
      messages.forEach(({ key, value }) => say("failed", key, value, error));
    }
  }

  for await (const line of createInterface({ input: process.stdin })) {
    const [command, key, value] = line.split("\t");
    if (command === "send") {
      if (waiting.push({ key, value }) === 1) {
        sending = sending.then(sendWaiting);
      }
      continue;
    }
    await sending;
    if (command === "begin") {
      transaction = await producer.transaction();
    } else if (transaction && (command === "commit" || command === "abort")) {
      await transaction[command]();
    } else {
      throw new Error(`unexpected command ${line}`);
    }
    say("done", command);
  }
  await sending;
  await producer.disconnect();
}

async function consume() {
  const consumer = kafka.consumer({
    groupId: settings["group.id"],
    heartbeatInterval: Number(settings["heartbeat.interval.ms"]),
    maxWaitTimeInMs: Number(settings["fetch.max.wait.ms"]),
    readUncommitted: settings["isolation.level"] !== "read_committed",
  });
  consumer.on(consumer.events.CRASH, ({ payload }) => {
    writeSync(process.stderr.fd, `${payload.error.stack}\n`);
    process.exit(1);
  });
  await consumer.connect();
  await consumer.subscribe({ topics: [topic], fromBeginning: settings["auto.offset.reset"] === "earliest" });
  await consumer.run({
    autoCommit: settings["enable.auto.commit"] !== "false",
    autoCommitInterval: Number(settings["auto.commit.interval.ms"]),
    eachMessage: async ({ partition, message }) => {
      say("handled", message.key, message.value, partition, message.offset);
      await sleep(1);
    },
  });
  await once(process.stdin.resume(), "end");
  await consumer.disconnect();
}

if (role !== "produce" && role !== "consume") {
  throw new Error(`unknown role ${role}`);
}
await { produce, consume }[role]();
