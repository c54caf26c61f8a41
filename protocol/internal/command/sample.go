package command

import (
	"math/rand/v2"

	"github.com/cairn-kv/cairn/store"
)

// SampleEvery is how many commands there are, on average, for each that is
// timed. Reading the clock twice is a large part of the cost of a hot get.
const SampleEvery = 64

func (s *Session) sample(command string) {
	if s.untilSample--; s.untilSample < 0 {
		s.untilSample = rand.IntN(2*SampleEvery - 1) // irregular, so that it cannot fall in step with a client
		if s.OnSample != nil {
			s.Stream.Time(command, s.OnSample)
		}
	}
}

func opName(op store.Op) string {
	switch op {
	case store.OpDelete, store.OpHold, store.OpInvalidate, store.OpBlank:
		return "delete"
	case store.OpIncr:
		return "incr"
	case store.OpDecr:
		return "decr"
	case store.OpTouch:
		return "touch"
	default:
		return "set"
	}
}
