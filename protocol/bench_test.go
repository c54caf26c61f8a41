package protocol_test

import (
	"io"
	"strings"
	"testing"
	"time"
)

// roundTrip returns a function that sends request and reads size bytes, and
// itself allocates nothing.
func roundTrip(t testing.TB, c *client, request string, size int) func() {
	must(t, c.SetDeadline(time.Now().Add(10*timeout)))
	out, in := []byte(request), make([]byte, size)
	return func() {
		if _, err := c.Write(out); err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadFull(c.Conn, in); err != nil {
			t.Fatal(err)
		}
	}
}

func hotGets(t testing.TB, depth int) func() {
	r := newRig(t)
	value := strings.Repeat("v", 100)
	r.fill(depth, value)
	var request, reply string
	for i := range depth {
		request += "get " + keyOf(i) + "\r\n"
		reply += valueReply(keyOf(i), value) + "END\r\n"
	}
	c := r.dial()
	c.do(request, reply)
	return roundTrip(t, c, request, len(reply))
}

// The count covers the whole process: socket, parser, store and reply. Under
// the race detector sync.Pool drops things at random, so it is taken per get.
func TestHotGetAllocatesNothing(t *testing.T) {
	const depth = 16
	if n := testing.AllocsPerRun(500, hotGets(t, depth)) / depth; n > 0.1 {
		t.Errorf("a hot get makes %.2f allocations", n)
	}
}

func BenchmarkHotGet(b *testing.B) {
	for name, depth := range map[string]int{"one": 1, "100 pipelined": 100} {
		b.Run(name, func(b *testing.B) {
			get := hotGets(b, depth)
			b.ReportAllocs()
			for b.Loop() {
				get()
			}
		})
	}
}

func BenchmarkSet(b *testing.B) {
	for name, depth := range map[string]int{"one": 1, "100 pipelined": 100} {
		b.Run(name, func(b *testing.B) {
			var request string
			for i := range depth {
				request += setRequest(keyOf(i), strings.Repeat("v", 100))
			}
			set := roundTrip(b, newRig(b).dial(), request, depth*len("STORED\r\n"))
			b.ReportAllocs()
			for b.Loop() {
				set()
			}
		})
	}
}

func BenchmarkRangeGet100(b *testing.B) {
	r, value := newRig(b), strings.Repeat("v", 100)
	r.fill(100, value)
	reply := "END\r\n"
	for i := range 100 {
		reply = valueReply(keyOf(99-i), value) + reply
	}
	c, request := r.dial(), "rget 1 1 100 "+keyOf(0)+"\r\n"
	c.do(request, reply)
	get := roundTrip(b, c, request, len(reply))
	b.ReportAllocs()
	for b.Loop() {
		get()
	}
}
