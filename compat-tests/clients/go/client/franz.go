package main

import (
	"context"
	"log"
	"os"

	"github.com/twmb/franz-go/pkg/kgo"
)

var franzCodecs = map[string]kgo.CompressionCodec{
	"gzip":   kgo.GzipCompression(),
	"snappy": kgo.SnappyCompression(),
	"lz4":    kgo.Lz4Compression(),
	"zstd":   kgo.ZstdCompression(),
}

func newFranzClient(given settings, options ...kgo.Opt) *kgo.Client {
	add := func(more ...kgo.Opt) { options = append(options, more...) }
	add(kgo.WithLogger(kgo.BasicLogger(os.Stderr, kgo.LogLevelWarn, nil)))
	for name, value := range given {
		switch name {
		case "bootstrap.servers":
			add(kgo.SeedBrokers(given.brokers()...))
		case "client.id":
			add(kgo.ClientID(value))
		case "metadata.max.age.ms":
			add(kgo.MetadataMinAge(given.duration(name)), kgo.MetadataMaxAge(given.duration(name)))
		case "compression.type":
			add(kgo.ProducerBatchCompression(franzCodecs[value]))
		case "transactional.id":
			add(kgo.TransactionalID(value))
		case "group.id":
			add(kgo.ConsumerGroup(value))
		case "group.protocol":
			if value == "consumer" {
				add(kgo.ServerSideBalancer())
			}
		case "auto.offset.reset":
			if value == "latest" {
				add(kgo.ConsumeResetOffset(kgo.NewOffset().AtEnd()))
			}
		case "isolation.level":
			if value == "read_committed" {
				add(kgo.FetchIsolationLevel(kgo.ReadCommitted()))
			}
		case "enable.auto.commit":
		case "auto.commit.interval.ms":
			add(kgo.AutoCommitInterval(given.duration(name)))
		case "heartbeat.interval.ms":
			add(kgo.HeartbeatInterval(given.duration(name)))
		case "fetch.max.wait.ms":
			add(kgo.FetchMaxWait(given.duration(name)))
		default:
			log.Fatalf("unknown setting %s", name)
		}
	}
	return must(kgo.NewClient(options...))
}

type franzProducer struct{ client *kgo.Client }

func newFranzProducer(topic string, given settings) producer {
	return franzProducer{newFranzClient(given, kgo.DefaultProduceTopic(topic))}
}

func (p franzProducer) send(key, value string) {
	p.client.Produce(context.Background(), kgo.KeyStringRecord(key, value), func(record *kgo.Record, err error) {
		report(record.Key, record.Value, record.Partition, record.Offset, err)
	})
}

func (p franzProducer) begin() error {
	return p.client.BeginTransaction()
}

func (p franzProducer) end(commit bool) error {
	check(p.client.Flush(context.Background()))
	return p.client.EndTransaction(context.Background(), kgo.TransactionEndTry(commit))
}

func (p franzProducer) close() error {
	defer p.client.Close()
	return p.client.Flush(context.Background())
}

func consumeWithFranz(ctx context.Context, topic string, given settings) {
	// By default a rebalance may take away a partition whose polled records are still being handled.
	client := newFranzClient(given, kgo.ConsumeTopics(topic), kgo.AutoCommitMarks(), kgo.BlockRebalanceOnPoll())
	defer client.CloseAllowingRebalance()
	for {
		fetches := client.PollRecords(ctx, 100)
		if ctx.Err() != nil {
			return
		}
		check(fetches.Err())
		for record := range fetches.RecordsAll() {
			handle(record.Key, record.Value, record.Partition, record.Offset)
			if given.commits() {
				client.MarkCommitRecords(record)
			}
		}
		client.AllowRebalance()
	}
}
