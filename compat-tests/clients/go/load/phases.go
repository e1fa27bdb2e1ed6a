package main

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// What the Java producer buffers by default.
const bufferBytes = 32 << 20

// Upper bounds on the bytes that the batch format adds.
const batchOverhead, recordOverhead = 70, 10

var codecs = map[string]kgo.CompressionCodec{
	"none":   kgo.NoCompression(),
	"gzip":   kgo.GzipCompression(),
	"snappy": kgo.SnappyCompression(),
	"lz4":    kgo.Lz4Compression(),
	"zstd":   kgo.ZstdCompression(),
}

// write sends every record, idempotently and with acks=all, and calls await before each.
func write(s settings, data dataset, await func(number int)) error {
	codec, known := codecs[s.codec]
	if !known {
		return fmt.Errorf("there is no codec %q", s.codec)
	}
	options := []kgo.Opt{
		kgo.SeedBrokers(strings.Split(s.bootstrap, ",")...),
		kgo.ClientID("bench-producer"),
		kgo.DefaultProduceTopic(s.topic),
		kgo.RequiredAcks(kgo.AllISRAcks()),
		kgo.ProducerBatchCompression(codec),
		kgo.ProducerBatchMaxBytes(int32(s.batchBytes)),
		kgo.ProducerLinger(s.linger),
		kgo.MaxBufferedRecords(min(bufferBytes/s.valueBytes, 100_000)),
		// A retriable error, as from a leader that is not ready yet, must not cost seconds of waiting.
		kgo.MetadataMinAge(50 * time.Millisecond),
	}
	if s.fillInTurn > 0 {
		options = append(options, kgo.RecordPartitioner(kgo.ManualPartitioner()))
	}
	clients := make([]*kgo.Client, s.producers)
	for i := range clients {
		client, err := kgo.NewClient(options...)
		if err != nil {
			return err
		}
		defer client.Close()
		clients[i] = client
	}
	perBatch := max(1, (s.batchBytes-batchOverhead)/(s.valueBytes+keyBytes+recordOverhead))

	// An idempotent producer retries for ever, so a stall has to be caught from outside.
	ctx, fail := context.WithCancelCause(context.Background())
	defer fail(nil)
	stall := time.AfterFunc(patience, func() { fail(fmt.Errorf("the producer was stuck for %v", patience)) })
	defer stall.Stop()

	records := sync.Pool{New: func() any { return &kgo.Record{Key: make([]byte, keyBytes)} }}
	done := func(record *kgo.Record, err error) {
		if err != nil {
			fail(fmt.Errorf("a record was not written: %w", err))
		}
		records.Put(record)
	}
	for number := 0; number < s.records && ctx.Err() == nil; number++ {
		await(number)
		if s.rate > 0 || number%1024 == 0 {
			stall.Reset(patience)
		}
		record := records.Get().(*kgo.Record)
		*record = kgo.Record{Key: record.Key, Value: data.value(number)}
		data.putKey(record.Key, number)
		batch := number / perBatch
		if s.fillInTurn > 0 {
			record.Partition = int32(batch % s.fillInTurn)
		}
		clients[batch%len(clients)].Produce(ctx, record, done)
	}
	for _, client := range clients {
		if err := client.Flush(ctx); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return context.Cause(ctx)
}

// read fetches until each record has come back once, tells arrived of each, and returns how many partitions held them.
func read(s settings, data dataset, arrived func(number int, at time.Time)) (int, error) {
	client, err := kgo.NewClient(
		kgo.SeedBrokers(strings.Split(s.bootstrap, ",")...),
		kgo.ClientID("bench-consumer"),
		kgo.ConsumeTopics(s.topic),
		kgo.MetadataMinAge(50*time.Millisecond),
	)
	if err != nil {
		return 0, err
	}
	defer client.Close()

	seen := make([]bool, s.records)
	ends := map[int32]int64{}
	for count := 0; count < s.records; {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		fetches := client.PollFetches(ctx)
		cancel()
		if err := fetches.Err(); err != nil {
			return 0, fmt.Errorf("%d of %d records came back: %w", count, s.records, err)
		}
		now := time.Now()
		for record := range fetches.RecordsAll() {
			number, err := data.identify(record.Key, record.Value, s.records)
			if err != nil {
				return 0, err
			}
			if seen[number] {
				return 0, fmt.Errorf("record %d came back twice", number)
			}
			seen[number] = true
			count++
			arrived(number, now)
		}
		fetches.EachPartition(func(partition kgo.FetchTopicPartition) {
			if len(partition.Records) > 0 {
				ends[partition.Partition] = partition.HighWatermark
			}
		})
	}

	var stored int64
	for _, end := range ends {
		stored += end
	}
	if stored != int64(s.records) {
		return 0, fmt.Errorf("the topic holds %d records, but %d were written", stored, s.records)
	}
	return len(ends), nil
}
