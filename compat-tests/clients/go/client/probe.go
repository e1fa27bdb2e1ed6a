package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
)

// probe tries one way to connect with franz-go for each line of its input.
func probe(topic string) {
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		fields := strings.Split(input.Text(), "\t")
		if value, err := writeAndRead(topic, fields[0], parseSettings(fields[1:])); err != nil {
			fmt.Printf("refused\t%s\t%q\n", fields[0], err)
		} else {
			fmt.Printf("read\t%s\n", value)
		}
	}
}

func writeAndRead(topic, value string, given settings) ([]byte, error) {
	client := must(kgo.NewClient(append(securityOptions(given), kgo.SeedBrokers(given.brokers()...), kgo.DefaultProduceTopic(topic))...))
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	// A produce would hide a refusal behind its retries.
	if err := client.Ping(ctx); err != nil {
		return nil, err
	}
	record := must(client.ProduceSync(ctx, kgo.StringRecord(value)).First())
	client.AddConsumePartitions(map[string]map[int32]kgo.Offset{topic: {record.Partition: kgo.NewOffset().At(record.Offset)}})
	fetches := client.PollRecords(ctx, 1)
	check(fetches.Err())
	return fetches.Records()[0].Value, nil
}

func securityOptions(given settings) (options []kgo.Opt) {
	if ca := given["ssl.ca.location"]; ca != "" {
		config := &tls.Config{RootCAs: x509.NewCertPool()}
		config.RootCAs.AppendCertsFromPEM(must(os.ReadFile(ca)))
		if own := given["ssl.certificate.location"]; own != "" {
			config.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(own, given["ssl.key.location"]))}
		}
		options = append(options, kgo.DialTLSConfig(config))
	}
	user, password := given["sasl.username"], given["sasl.password"]
	switch given["sasl.mechanism"] {
	case "PLAIN":
		options = append(options, kgo.SASL(plain.Auth{User: user, Pass: password}.AsMechanism()))
	case "SCRAM-SHA-256":
		options = append(options, kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha256Mechanism()))
	case "SCRAM-SHA-512":
		options = append(options, kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha512Mechanism()))
	}
	return options
}
