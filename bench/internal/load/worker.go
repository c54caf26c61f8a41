package load

import (
	"bufio"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"time"
)

// patience is how long a server may take over one round of requests.
const patience = time.Minute

// request is one command.
type request struct {
	work Work
	keys []int
}

// dialect writes requests and checks their replies.
type dialect interface {
	encode(out []byte, r request) ([]byte, error)
	check(r request) error
}

// worker is one connection.
type worker struct {
	Spec
	id      int
	conn    net.Conn
	dialect dialect
	random  *rand.Rand
	zipf    *rand.Zipf
	next    int // in a run through the keys

	items   uint64
	latency Histogram
}

func newWorker(s Spec, id int, values data) (w *worker, err error) {
	w = &worker{Spec: s, id: id, random: rand.New(rand.NewPCG(rand.Uint64(), 0)), next: id * s.Keys / s.Conns}
	if s.Zipf != 0 {
		w.zipf = rand.NewZipf(w.random, s.Zipf, 1, uint64(s.Keys-1))
	}
	network := "tcp"
	if s.Dialect == "udp" {
		network = "udp"
	}
	if w.conn, err = net.DialTimeout(network, s.Address, patience); err != nil {
		return nil, err
	}
	if s.Dialect == "udp" {
		w.conn = &framed{Conn: w.conn}
	}
	replies := &replies{in: bufio.NewReaderSize(w.conn, 32<<10), values: values}
	switch s.Dialect {
	case "text", "udp":
		w.dialect = text{replies}
	case "meta":
		w.dialect = meta{replies}
	case "binary":
		w.dialect = binaryDialect{replies}
	default:
		w.close()
		return nil, fmt.Errorf("unknown dialect %q", s.Dialect)
	}
	return w, nil
}

func (w *worker) close() { _ = w.conn.Close() }

// pick returns the next key, or false at the end of a run through them.
func (w *worker) pick() (key int, ok bool) {
	switch {
	case w.Duration == 0:
		w.next++
		return w.next - 1, w.next <= (w.id+1)*w.Keys/w.Conns
	case w.zipf != nil:
		return int(w.zipf.Uint64() * 2654435761 % uint64(w.Keys)), true // so that popular keys are not neighbours
	}
	return w.random.IntN(w.Keys), true
}

// plan fills in a request, and returns false if there are no more.
func (w *worker) plan(r *request) bool {
	r.work, r.keys = w.Work, r.keys[:0]
	if w.Work == Mixed {
		if r.work = Get; w.random.IntN(10) == 0 {
			r.work = Set
		}
	}
	key, ok := w.pick()
	for ok {
		if r.work == RangeGet && len(r.keys) == 0 {
			key = min(key, w.Keys-w.Batch)
		}
		if r.keys = append(r.keys, key); len(r.keys) == w.Batch || r.work != Get && r.work != RangeGet {
			break
		}
		if key++; r.work == Get {
			key, ok = w.pick()
		}
	}
	return len(r.keys) > 0
}

func (w *worker) run(ctx context.Context, start time.Time) (err error) {
	round := make([]request, w.InFlight)
	var out []byte
	var interval time.Duration
	if w.Rate > 0 {
		interval = time.Duration(float64(w.Conns*w.InFlight) / w.Rate * float64(time.Second))
	}
	due, timedAt := start.Add(interval*time.Duration(w.id)/time.Duration(w.Conns)), time.Time{}
	for now := start; ctx.Err() == nil && (w.Duration == 0 || now.Sub(start) < w.Duration); due = due.Add(interval) {
		if now.Sub(timedAt) > time.Second {
			if timedAt, err = now, w.conn.SetDeadline(now.Add(patience)); err != nil {
				return err
			}
		}
		n := 0
		for out = out[:0]; n < len(round) && w.plan(&round[n]); n++ {
			if out, err = w.dialect.encode(out, round[n]); err != nil {
				return err
			}
		}
		if n == 0 {
			break
		}
		sent := due
		if wait := time.Until(due); interval == 0 || wait > 0 {
			time.Sleep(wait)
			sent = time.Now() // oversleeping is not the server's doing
		}
		if _, err := w.conn.Write(out); err != nil {
			return err
		}
		for _, r := range round[:n] {
			if err := w.dialect.check(r); err != nil {
				return fmt.Errorf("%s of %s: %w", r.work, appendKey(nil, r.keys[0]), err)
			}
			w.items += uint64(len(r.keys))
		}
		now = time.Now()
		w.latency.Add(now.Sub(sent))
	}
	return nil
}
