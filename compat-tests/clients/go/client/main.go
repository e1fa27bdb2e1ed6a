// Command client puts franz-go, sarama and kafka-go behind the line protocol of docs/clients.md.
package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"strings"
	"time"
)

type producer interface {
	// send calls report once the record's fate is known.
	send(key, value string)
	begin() error
	end(commit bool) error
	close() error
}

type library struct {
	producer func(topic string, given settings) producer
	// consume handles records until the context ends.
	consume func(ctx context.Context, topic string, given settings)
}

var libraries = map[string]library{
	"franz-go": {newFranzProducer, consumeWithFranz},
	"sarama":   {newSaramaProducer, consumeWithSarama},
	"kafka-go": {newKafkaGoProducer, consumeWithKafkaGo},
}

// settings go by the names that the Java client gives them.
type settings map[string]string

func parseSettings(all []string) settings {
	given := settings{}
	for _, setting := range all {
		name, value, _ := strings.Cut(setting, "=")
		given[name] = value
	}
	return given
}

func (given settings) brokers() []string {
	return strings.Split(given["bootstrap.servers"], ",")
}

func (given settings) commits() bool {
	return given["enable.auto.commit"] != "false"
}

func (given settings) duration(name string) time.Duration {
	return time.Duration(must(strconv.Atoi(given[name]))) * time.Millisecond
}

func main() {
	chosen, known := libraries[os.Args[1]]
	role, topic, given := os.Args[2], os.Args[3], parseSettings(os.Args[4:])
	switch {
	case known && role == "produce":
		produce(chosen.producer(topic, given))
	case known && role == "consume":
		ctx, stop := context.WithCancel(context.Background())
		go func() {
			must(io.Copy(io.Discard, os.Stdin))
			stop()
		}()
		chosen.consume(ctx, topic, given)
	case os.Args[1] == "franz-go" && role == "probe":
		probe(topic)
	default:
		log.Fatalf("unknown library or role in %q", os.Args)
	}
}

func produce(to producer) {
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		fields := strings.Split(input.Text(), "\t")
		switch fields[0] {
		case "send":
			to.send(fields[1], fields[2])
			continue
		case "begin":
			check(to.begin())
		case "commit", "abort":
			check(to.end(fields[0] == "commit"))
		default:
			log.Fatalf("unknown command %q", fields[0])
		}
		fmt.Printf("done\t%s\n", fields[0])
	}
	check(to.close())
}

func report(key, value []byte, partition int32, offset int64, err error) {
	if err != nil {
		fmt.Printf("failed\t%s\t%s\t%q\n", key, value, err)
	} else {
		fmt.Printf("acked\t%s\t%s\t%d\t%d\n", key, value, partition, offset)
	}
}

func handle(key, value []byte, partition int32, offset int64) {
	fmt.Printf("handled\t%s\t%s\t%d\t%d\n", key, value, partition, offset)
	time.Sleep(time.Millisecond)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
