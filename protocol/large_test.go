package protocol_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// From a client's second large value on, values are sent from the hot tier's own memory.
func TestLargeValuesArriveWholeWhileTheyAreRewritten(t *testing.T) {
	t.Parallel()
	const size, gets = 300 << 10, 60 // more than the sockets hold
	r := newRig(t, func(r *rig) { r.options.Memory = store.DefaultMemory })
	r.put("large", strings.Repeat("a", size))
	r.put("small", "v")
	reader, writer := r.dial(), r.dial()
	reader.do("get large\r\n", valueReply("large", strings.Repeat("a", size))+"END\r\n")
	reader.send(strings.Repeat("get large small none large\r\n", gets/2))

	// The reader has stalled in the middle of a value, and must hold nobody up.
	rewrite := func(letters string) {
		for _, letter := range letters {
			writer.do(setRequest("large", strings.Repeat(string(letter), size)), "STORED\r\n")
		}
	}
	rewrite("bcd")
	var writes sync.WaitGroup
	writes.Go(func() { rewrite("efghijklmnopqrstuvwxyz") })
	defer writes.Wait()
	latest := byte('a')
	for i := range gets {
		reader.expect("VALUE large 0 307200\r\n")
		value := reader.read(size)
		if value[0] < latest || strings.Count(value, value[:1]) != size {
			t.Fatalf("after %c, a value goes from %c to %c", latest, value[0], value[size-1])
		}
		latest = value[0]
		reader.expect("\r\n" + []string{valueReply("small", "v"), "END\r\n"}[i%2])
	}
	if hits := reader.stats("")["get_hits"]; hits != "91" {
		t.Errorf("%s hits were counted", hits)
	}
}

func TestLargeValueIsNotSentOnceItHasExpired(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.options.Memory = store.DefaultMemory })
	c, value := r.dial(), strings.Repeat("v", 100_000)
	c.do("set k 0 5 100000\r\n"+value+"\r\n", "STORED\r\n")
	for range 3 {
		c.do("get k\r\n", valueReply("k", value)+"END\r\n")
	}
	r.advance(5 * time.Second)
	c.do("get k\r\n", "END\r\n")
}
