package protocol_test

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
)

// together runs each function as a parallel subtest with a connection of its
// own. Subtests, unlike goroutines, may stop on a failure.
func together(t *testing.T, r *rig, work ...func(*client)) {
	done := make(chan struct{})
	for i, f := range work {
		c := r.dial()
		go func() {
			defer func() { done <- struct{}{} }()
			t.Run(strconv.Itoa(i), func(t *testing.T) {
				c.t = t
				f(c)
			})
		}()
	}
	for range work {
		<-done
	}
}

func TestIncrAndRincrLoseNoUpdate(t *testing.T) {
	t.Parallel()
	const keys, rounds, singles = 1200, 6, 600 // a rincr takes two steps
	r := newRig(t, func(r *rig) { r.options.HotMemory = 4 << 10 })
	r.fill(keys, "0")
	target := func(i int) int { return i % 20 * 60 }
	single := func(c *client) {
		for i := range singles {
			c.send(fmt.Sprintf("incr %s 1\r\n", keyOf(target(i))))
			c.number(c.line())
		}
	}
	ranged := func(c *client) {
		for range rounds {
			if n := len(c.items("rincr 1 1 0 1000 k\r\n")); n != keys {
				c.t.Errorf("rincr changed %d items", n)
			}
		}
	}
	together(t, r, single, single, single, ranged, ranged)

	want := make([]int, keys)
	for i := range singles {
		want[target(i)] += 3
	}
	c := r.dial()
	for i := range keys {
		c.do("get "+keyOf(i)+"\r\n", valueReply(keyOf(i), strconv.Itoa(want[i]+2*rounds*1000))+"END\r\n")
	}
}

func TestGetAfterARangeChangeNeverShowsTheOldValue(t *testing.T) {
	t.Parallel()
	const keys, rounds = 30, 200
	r := newRig(t, func(r *rig) { r.options.HotMemory = 1 << 10 }) // holds half of them
	r.fill(keys, "0")
	var acknowledged atomic.Uint64
	writer := func(c *client) {
		defer acknowledged.Store(rounds)
		for round := uint64(1); round <= rounds; round++ {
			value := strconv.FormatUint(round, 10)
			c.items(fmt.Sprintf("rset 1 1 0 0 0 %d k\r\n%s\r\n", len(value), value))
			acknowledged.Store(round)
		}
	}
	reader := func(c *client) {
		for i, least := 0, uint64(0); least < rounds; i++ {
			least = acknowledged.Load()
			for _, it := range c.items(fmt.Sprintf("get %s %s\r\n", keyOf(0), keyOf(i%keys))) {
				if c.number(it.value) < least {
					c.t.Fatalf("%s is %s after it was set to %d", it.key, it.value, least)
				}
			}
		}
	}
	together(t, r, writer, reader, reader, reader)
}
