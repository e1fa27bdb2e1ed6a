// Command load is the benchmark's client. It writes and reads keyed records with a stock franz-go, checks that each
// one came back exactly once, and prints its measurements as JSON.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"syscall"
	"time"
)

// A phase that makes no progress for this long has failed.
const patience = time.Minute

type settings struct {
	bootstrap  string
	topic      string
	records    int
	valueBytes int
	batchBytes int
	codec      string
	linger     time.Duration
	rate       int
	producers  int
	fillInTurn int
}

type report struct {
	Seconds    float64 `json:"seconds"`
	CPUSeconds float64 `json:"cpu_seconds"`
	// How many partitions the records came back from.
	Partitions int     `json:"partitions,omitempty"`
	P50Millis  float64 `json:"p50_ms,omitempty"`
	P99Millis  float64 `json:"p99_ms,omitempty"`
}

func main() {
	var s settings
	phase := flag.String("phase", "write", "write, read, or paced: both at once, at -rate")
	flag.StringVar(&s.bootstrap, "bootstrap", "", "the broker, as HOST:PORT; several between commas")
	flag.StringVar(&s.topic, "topic", "", "a topic that holds no other records")
	flag.IntVar(&s.records, "records", 1000, "how many records")
	flag.IntVar(&s.valueBytes, "value-bytes", 1000, "the size of each value")
	flag.IntVar(&s.batchBytes, "batch-bytes", 1_000_000, "the largest batch")
	flag.StringVar(&s.codec, "codec", "none", "none, gzip, snappy, lz4 or zstd")
	flag.DurationVar(&s.linger, "linger", 0, "how long a batch waits to fill")
	flag.IntVar(&s.rate, "rate", 0, "records a second in the paced phase")
	flag.IntVar(&s.producers, "producers", 1, "how many clients write, each with connections of its own")
	flag.IntVar(&s.fillInTurn, "fill-in-turn", 0, "fill a batch for each of this many partitions in turn, instead of hashing keys")
	flag.Parse()

	// Fewer collections leave more of a small machine to the broker.
	debug.SetGCPercent(400)
	result, err := run(*phase, s)
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(result)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "load:", err)
		os.Exit(1)
	}
}

func run(phase string, s settings) (report, error) {
	if s.bootstrap == "" || s.topic == "" || s.records < 1 || s.producers < 1 || s.valueBytes < 1 || s.valueBytes > maxValueBytes {
		return report{}, fmt.Errorf("give -bootstrap, -topic, -records and -producers above 0 and -value-bytes from 1 to %d", maxValueBytes)
	}
	data := newDataset(s.valueBytes)
	cpuBefore, started := cpuSeconds(), time.Now()
	var result report
	var err error
	switch phase {
	case "write":
		err = write(s, data, func(int) {})
	case "read":
		result.Partitions, err = read(s, data, func(int, time.Time) {})
	case "paced":
		result, err = paced(s, data)
	default:
		err = fmt.Errorf("there is no phase %q", phase)
	}
	result.Seconds, result.CPUSeconds = time.Since(started).Seconds(), cpuSeconds()-cpuBefore
	return result, err
}

// paced measures latency from when each record was due, so that a stalled producer cannot hide the stall.
func paced(s settings, data dataset) (report, error) {
	if s.rate < 1 {
		return report{}, errors.New("the paced phase needs -rate")
	}
	// Time for the reader to connect and start fetching.
	first := time.Now().Add(time.Second)
	due := func(number int) time.Time {
		return first.Add(time.Duration(number) * time.Second / time.Duration(s.rate))
	}
	written := make(chan error, 1)
	go func() { written <- write(s, data, func(number int) { time.Sleep(time.Until(due(number))) }) }()

	latencies := make([]time.Duration, s.records)
	partitions, err := read(s, data, func(number int, at time.Time) { latencies[number] = at.Sub(due(number)) })
	slices.Sort(latencies)
	millis := func(percent int) float64 { return latencies[s.records*percent/100].Seconds() * 1000 }
	return report{Partitions: partitions, P50Millis: millis(50), P99Millis: millis(99)}, errors.Join(err, <-written)
}

func cpuSeconds() float64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds()
}
