package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
)

const (
	keyBytes      = 8
	maxValueBytes = 1 << 20
	textBytes     = 4 << 20
	// Multiplying by the first spreads record numbers evenly over the key space; the second undoes that.
	spread   uint64 = 0x9e3779b97f4a7c15
	unspread uint64 = 0xf1de83e19937733d
)

// dataset derives a record's key and value from its number, so that neither side stores or copies them.
type dataset struct {
	text       []byte
	valueBytes int
}

// newDataset cuts values from made-up words, which compress about as well as prose.
func newDataset(valueBytes int) dataset {
	random := rand.New(rand.NewPCG(1, 2))
	words := make([][]byte, 256)
	for i := range words {
		for range 3 + random.IntN(8) {
			words[i] = append(words[i], byte('a'+random.IntN(26)))
		}
	}
	text := make([]byte, 0, textBytes+16)
	for len(text) < textBytes {
		text = append(append(text, words[random.IntN(len(words))]...), ' ')
	}
	return dataset{text, valueBytes}
}

func (d dataset) putKey(key []byte, number int) {
	binary.BigEndian.PutUint64(key, uint64(number)*spread)
}

func (d dataset) value(number int) []byte {
	start := number * d.valueBytes % (textBytes - d.valueBytes)
	return d.text[start : start+d.valueBytes]
}

// identify returns the number of a record, if it is one of the first count.
func (d dataset) identify(key, value []byte, count int) (int, error) {
	if len(key) == keyBytes {
		number := binary.BigEndian.Uint64(key) * unspread
		if number < uint64(count) && bytes.Equal(value, d.value(int(number))) {
			return int(number), nil
		}
	}
	return 0, fmt.Errorf("a record with key %x came back that was never written, or not with this value", key)
}
