package main

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/segmentio/kafka-go"
)

type kafkaGoProducer struct{ writer *kafka.Writer }

func newKafkaGoProducer(topic string, given settings) producer {
	transport := &kafka.Transport{}
	writer := &kafka.Writer{
		Topic:     topic,
		Transport: transport,
		// By default it ignores keys, asks for no acknowledgement, and gives a batch a second to fill.
		Balancer:     &kafka.Hash{},
		RequiredAcks: kafka.RequireAll,
		BatchTimeout: 10 * time.Millisecond,
		Async:        true,
		Completion: func(messages []kafka.Message, err error) {
			for _, message := range messages {
				report(message.Key, message.Value, int32(message.Partition), message.Offset, err)
			}
		},
	}
	for name, value := range given {
		switch name {
		case "bootstrap.servers":
			writer.Addr = kafka.TCP(given.brokers()...)
		case "client.id":
			transport.ClientID = value
		case "metadata.max.age.ms":
			transport.MetadataTTL = given.duration(name)
		case "compression.type":
			check(writer.Compression.UnmarshalText([]byte(value)))
		default:
			log.Fatalf("unknown setting %s", name)
		}
	}
	return kafkaGoProducer{writer}
}

func (p kafkaGoProducer) send(key, value string) {
	check(p.writer.WriteMessages(context.Background(), kafka.Message{Key: []byte(key), Value: []byte(value)}))
}

func (kafkaGoProducer) begin() error   { return errors.ErrUnsupported }
func (kafkaGoProducer) end(bool) error { return errors.ErrUnsupported }
func (p kafkaGoProducer) close() error { return p.writer.Close() }

func consumeWithKafkaGo(ctx context.Context, topic string, given settings) {
	config := kafka.ReaderConfig{Topic: topic, ErrorLogger: log.Default()}
	for name, value := range given {
		switch name {
		case "bootstrap.servers":
			config.Brokers = given.brokers()
		case "client.id":
			dialer := *kafka.DefaultDialer
			dialer.ClientID = value
			config.Dialer = &dialer
		case "group.id":
			config.GroupID = value
		case "auto.offset.reset":
			if value == "latest" {
				config.StartOffset = kafka.LastOffset
			}
		case "enable.auto.commit":
		case "auto.commit.interval.ms":
			config.CommitInterval = given.duration(name)
		case "heartbeat.interval.ms":
			config.HeartbeatInterval = given.duration(name)
		case "fetch.max.wait.ms":
			// This is also its socket's deadline, of which it keeps a second for the round trip.
			config.MaxWait = given.duration(name) + time.Second
		default:
			log.Fatalf("unknown setting %s", name)
		}
	}
	reader := kafka.NewReader(config)
	for {
		message, err := reader.FetchMessage(ctx)
		if ctx.Err() != nil {
			break
		}
		check(err)
		handle(message.Key, message.Value, int32(message.Partition), message.Offset)
		if given.commits() {
			check(reader.CommitMessages(context.Background(), message))
		}
	}
	check(reader.Close())
}
