package main

import (
	"context"
	"log"
	"sync"

	"github.com/IBM/sarama"
)

func saramaConfig(given settings) *sarama.Config {
	sarama.Logger = log.Default()
	config := sarama.NewConfig()
	config.Producer.Return.Successes = true
	for name, value := range given {
		switch name {
		case "bootstrap.servers", "group.id":
		case "client.id":
			config.ClientID = value
		case "metadata.max.age.ms":
			config.Metadata.RefreshFrequency = given.duration(name)
		case "compression.type":
			check(config.Producer.Compression.UnmarshalText([]byte(value)))
		case "transactional.id":
			config.Producer.Transaction.ID = value
			config.Producer.Idempotent = true
			config.Producer.RequiredAcks = sarama.WaitForAll
			config.Net.MaxOpenRequests = 1
		case "auto.offset.reset":
			if value == "earliest" {
				config.Consumer.Offsets.Initial = sarama.OffsetOldest
			}
		case "isolation.level":
			if value == "read_committed" {
				config.Consumer.IsolationLevel = sarama.ReadCommitted
			}
		case "enable.auto.commit":
			config.Consumer.Offsets.AutoCommit.Enable = given.commits()
		case "auto.commit.interval.ms":
			config.Consumer.Offsets.AutoCommit.Interval = given.duration(name)
		case "heartbeat.interval.ms":
			config.Consumer.Group.Heartbeat.Interval = given.duration(name)
		case "fetch.max.wait.ms":
			config.Consumer.MaxWaitTime = given.duration(name)
		default:
			log.Fatalf("unknown setting %s", name)
		}
	}
	return config
}

type saramaProducer struct {
	inner     sarama.AsyncProducer
	topic     string
	reporters sync.WaitGroup
}

func newSaramaProducer(topic string, given settings) producer {
	p := &saramaProducer{inner: must(sarama.NewAsyncProducer(given.brokers(), saramaConfig(given))), topic: topic}
	tell := func(message *sarama.ProducerMessage, err error) {
		report(must(message.Key.Encode()), must(message.Value.Encode()), message.Partition, message.Offset, err)
	}
	p.reporters.Go(func() {
		for message := range p.inner.Successes() {
			tell(message, nil)
		}
	})
	p.reporters.Go(func() {
		for failure := range p.inner.Errors() {
			tell(failure.Msg, failure.Err)
		}
	})
	return p
}

func (p *saramaProducer) send(key, value string) {
	p.inner.Input() <- &sarama.ProducerMessage{
		Topic: p.topic, Key: sarama.StringEncoder(key), Value: sarama.StringEncoder(value),
	}
}

func (p *saramaProducer) begin() error {
	return p.inner.BeginTxn()
}

func (p *saramaProducer) end(commit bool) error {
	if commit {
		return p.inner.CommitTxn()
	}
	return p.inner.AbortTxn()
}

func (p *saramaProducer) close() error {
	p.inner.AsyncClose()
	p.reporters.Wait()
	return nil
}

type saramaHandler struct{}

func (saramaHandler) Setup(sarama.ConsumerGroupSession) error   { return nil }
func (saramaHandler) Cleanup(sarama.ConsumerGroupSession) error { return nil }

func (saramaHandler) ConsumeClaim(session sarama.ConsumerGroupSession, claim sarama.ConsumerGroupClaim) error {
	for message := range claim.Messages() {
		if session.Context().Err() != nil {
			break
		}
		handle(message.Key, message.Value, message.Partition, message.Offset)
		session.MarkMessage(message, "")
	}
	return nil
}

func consumeWithSarama(ctx context.Context, topic string, given settings) {
	group := must(sarama.NewConsumerGroup(given.brokers(), given["group.id"], saramaConfig(given)))
	// Consume returns at each rebalance.
	for ctx.Err() == nil {
		if err := group.Consume(ctx, []string{topic}, saramaHandler{}); ctx.Err() == nil {
			check(err)
		}
	}
	check(group.Close())
}
