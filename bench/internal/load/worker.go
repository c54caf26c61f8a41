package load

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"time"
)

// replyTimeout is how long a server may take over one round of requests.
const replyTimeout = time.Minute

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
	*replies
	id        int
	conn      net.Conn
	dialect   dialect
	random    *rand.Rand
	zipf      zipf
	next, end int       // this connection's share of the draws, or of a run through the keys
	timedAt   time.Time // when the deadline was last set
	out       []byte
	result    Result // its counts and latencies
}

func newWorker(s Spec, id int, values data) (w *worker, err error) {
	w = &worker{Spec: s, id: id, random: rand.New(rand.NewPCG(rand.Uint64(), 0)), zipf: newZipf(s.Zipf, s.Keys)}
	count := cmp.Or(s.Draws, s.count, s.Keys)
	w.next, w.end = s.from+id*count/s.Conns, s.from+(id+1)*count/s.Conns
	network := "tcp"
	if s.Dialect == "udp" {
		network = "udp"
	}
	if w.conn, err = net.DialTimeout(network, s.Address, replyTimeout); err != nil {
		return nil, err
	}
	if s.Dialect == "udp" {
		w.conn = &framed{Conn: w.conn}
	}
	w.replies = &replies{in: bufio.NewReaderSize(w.conn, 32<<10), values: values, expiry: s.Expiry}
	switch s.Dialect {
	case "text", "udp":
		w.dialect = text{w.replies}
	case "meta":
		w.dialect = meta{w.replies}
	case "binary":
		w.dialect = binaryDialect{w.replies}
	default:
		w.close()
		return nil, fmt.Errorf("unknown dialect %q", s.Dialect)
	}
	return w, nil
}

func (w *worker) close() { _ = w.conn.Close() }

// pick returns the next key, or false once the connection has had its share.
func (w *worker) pick() (key int, ok bool) {
	position := w.next
	w.next++
	if position >= w.end && (w.Duration == 0 || w.Draws > 0) {
		return 0, false
	}
	once := w.Duration == 0 && w.Draws == 0
	switch {
	case once && w.Shuffled:
		return forFilling.key(position%w.Keys, w.Keys), true
	case once:
		return position, true
	case w.Zipf != 0:
		return byPopularity.key(w.zipf.rank(w.random), w.Keys), true
	}
	return w.random.IntN(w.Keys), true
}

func (w *worker) goesOn(ctx context.Context, elapsed time.Duration) bool {
	return ctx.Err() == nil && (w.Duration == 0 || elapsed < w.Duration)
}

// extendDeadline does so once a second, because each time has a cost.
func (w *worker) extendDeadline(now time.Time) error {
	if now.Sub(w.timedAt) <= time.Second {
		return nil
	}
	w.timedAt = now
	return w.conn.SetDeadline(now.Add(replyTimeout))
}

// plan fills in a request, and returns false if there are no more.
func (w *worker) plan(r *request) bool {
	r.work, r.keys = w.Work, r.keys[:0]
	if w.Work == Mixed {
		r.work = Get
		if w.random.IntN(10) == 0 {
			r.work = Set
		}
	}
	for len(r.keys) == 0 || r.work == Get && len(r.keys) < w.Batch {
		key, ok := w.pick()
		if !ok {
			return len(r.keys) > 0
		}
		r.keys = append(r.keys, key)
	}
	if r.work == RangeGet {
		r.keys[0] = min(r.keys[0], w.Keys-w.Batch)
		for i := 1; i < w.Batch; i++ {
			r.keys = append(r.keys, r.keys[0]+i)
		}
	}
	return true
}

func (w *worker) run(ctx context.Context, start time.Time) (err error) {
	if w.Work.OnCache() {
		return w.runOnCache(ctx, start)
	}
	round := make([]request, w.InFlight)
	var interval time.Duration
	if w.Rate > 0 {
		interval = time.Duration(float64(w.Conns*w.InFlight) / w.Rate * float64(time.Second))
	}
	due := start.Add(interval * time.Duration(w.id) / time.Duration(w.Conns))
	for now := start; w.goesOn(ctx, now.Sub(start)); due = due.Add(interval) {
		if err := w.extendDeadline(now); err != nil {
			return err
		}
		n := 0
		w.out = w.out[:0]
		for ; n < len(round) && w.plan(&round[n]); n++ {
			if w.out, err = w.dialect.encode(w.out, round[n]); err != nil {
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
		if _, err := w.conn.Write(w.out); err != nil {
			return err
		}
		for _, r := range round[:n] {
			switch err := w.dialect.check(r); {
			case w.mayRefuse && errors.Is(err, errNoRoom):
				w.result.Refused++
			case err != nil:
				return fmt.Errorf("%s of %s: %w", r.work, w.values.appendKey(nil, "", r.keys[0]), err)
			case r.work == Set:
				w.result.Stored += w.values.itemSize(r.keys[0])
			}
			w.result.Items += uint64(len(r.keys))
		}
		now = time.Now()
		w.result.Latency.Add(now.Sub(sent))
	}
	return nil
}
