package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
)

// One key in keysPerCounter has a counter beside it. With a counter for every key,
// most would expire between one incr and the next.
const keysPerCounter = 100

// runOnCache uses a server as a cache, where any item may be absent and the next
// request depends on the last reply. Each request is timed by itself.
func (w *worker) runOnCache(ctx context.Context, start time.Time) error {
	for now := start; w.goesOn(ctx, now.Sub(start)); now = time.Now() {
		key, ok := w.pick()
		if !ok {
			break
		}
		if err := w.extendDeadline(now); err != nil {
			return err
		}
		err := w.use(key)
		if errors.Is(err, errNoRoom) {
			w.result.Refused++
			err = w.skipBlankLine()
		}
		if err != nil {
			return fmt.Errorf("%s of %s: %w", w.Work, w.values.appendKey(nil, "", key), err)
		}
		w.result.Items++
	}
	return nil
}

// skipBlankLine reads the one that memcached 1.6.45 sends after refusing a get. Other
// servers send none, so it asks for the version in order to have something to wait for.
func (w *worker) skipBlankLine() error {
	if _, err := io.WriteString(w.conn, "version\r\n"); err != nil {
		return err
	}
	line, err := w.in.ReadSlice('\n')
	if string(line) == "\r\n" {
		line, err = w.in.ReadSlice('\n')
	}
	if err == nil && !bytes.HasPrefix(line, []byte("VERSION ")) {
		return fmt.Errorf("got %.60q after a refusal, want the version", line)
	}
	return err
}

func (w *worker) use(key int) error {
	if w.Work == LookAside {
		if hit, _, err := w.lookUp("get ", key); hit || err != nil {
			return err
		}
		return w.store("set ", key, 0)
	}
	m := w.Mix
	n := w.random.IntN(m.total())
	switch {
	case n < m.Get:
		_, _, err := w.lookUp("get ", key)
		return err
	case n < m.Get+m.Set:
		return w.store("set ", key, 0)
	case n < m.Get+m.Set+m.Add:
		return w.store("add ", key, 0, "NOT_STORED\r\n")
	case n < m.Get+m.Set+m.Add+m.CAS:
		hit, cas, err := w.lookUp("gets ", key)
		if !hit || err != nil {
			return err
		}
		return w.store("cas ", key, cas, "EXISTS\r\n", "NOT_FOUND\r\n")
	}
	return w.increment(key - key%keysPerCounter)
}

// exchange sends a request, and times it until check has read the reply.
func (w *worker) exchange(request []byte, check func() error) error {
	w.out = request
	sent := time.Now()
	if _, err := w.conn.Write(request); err != nil {
		return err
	}
	err := check()
	w.result.Latency.Add(time.Since(sent))
	return err
}

func (w *worker) lookUp(command string, key int) (hit bool, cas uint64, err error) {
	err = w.exchange(append(w.values.appendKey(w.out[:0], command, key), "\r\n"...), func() error {
		line, err := w.in.ReadSlice('\n')
		if err != nil || string(line) == "END\r\n" {
			return err
		}
		if !bytes.HasPrefix(line, []byte("VALUE ")) {
			return unexpected(line, "VALUE or END")
		}
		value := w.values.value(key)
		w.scratch = appendNumber(w.valueLine(key), " ", len(value))
		if command == "gets " {
			last := line[bytes.LastIndexByte(line, ' ')+1:]
			cas, _ = strconv.ParseUint(string(bytes.TrimSpace(last)), 10, 64) // a bad one differs below
			w.scratch = strconv.AppendUint(append(w.scratch, ' '), cas, 10)
		}
		w.scratch = append(w.scratch, "\r\n"...)
		if !bytes.Equal(line, w.scratch) {
			return fmt.Errorf("got %.300q, want %q", line, w.scratch)
		}
		if err := w.expect(value); err != nil {
			return err
		}
		hit = true
		w.result.Hits++
		return w.expectText("\r\nEND\r\n")
	})
	w.result.LookUps++
	return hit, cas, err
}

// store accepts STORED, or any of the given replies that decline the item.
func (w *worker) store(command string, key int, cas uint64, declines ...string) error {
	value := w.values.value(key)
	request := w.appendItem(w.values.appendKey(w.out[:0], command, key), value)
	if command == "cas " {
		request = strconv.AppendUint(append(request, ' '), cas, 10)
	}
	return w.write(appendBlock(request, value), w.values.itemSize(key), declines...)
}

func (w *worker) write(request []byte, size uint64, declines ...string) error {
	return w.exchange(request, func() error {
		stored, err := w.expectStored(declines...)
		if stored {
			w.result.Stored += size
		}
		return err
	})
}

// increment uses a key of its own, so that every other value stays a function of its key.
func (w *worker) increment(key int) error {
	size := uint64(w.values.keySize() + len("#"))
	absent := false
	err := w.exchange(append(w.values.appendKey(w.out[:0], "incr ", key), "# 1\r\n"...), func() error {
		line, err := w.in.ReadSlice('\n')
		absent = string(line) == "NOT_FOUND\r\n"
		if err != nil || absent {
			return err
		}
		digits := bytes.TrimSpace(line)
		if n, err := strconv.ParseUint(string(digits), 10, 64); err != nil || n < 2 {
			return unexpected(line, "a number above 1")
		}
		w.result.Stored += size + uint64(len(digits))
		return nil
	})
	if err != nil || !absent {
		return err
	}
	request := appendNumber(w.values.appendKey(w.out[:0], "add ", key), "# 0 ", w.expiry)
	return w.write(append(request, " 1\r\n1\r\n"...), size+1, "NOT_STORED\r\n")
}

// Mix gives the relative weights of the commands in Commands work.
type Mix struct {
	Get, Set, Add int
	CAS           int // a gets and, if it hits, a cas
	Increment     int // an incr and, if there is no such counter, an add
}

func (m Mix) total() int { return m.Get + m.Set + m.Add + m.CAS + m.Increment }

// ParseMix reads weights such as "get=91,add=4,cas=2".
func ParseMix(text string) (Mix, error) {
	var m Mix
	weights := map[string]*int{"get": &m.Get, "set": &m.Set, "add": &m.Add, "cas": &m.CAS, "incr": &m.Increment}
	for part := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(part, "=")
		weight, err := strconv.ParseUint(number, 10, 16)
		if err != nil || weights[name] == nil {
			return Mix{}, fmt.Errorf("%q is not get, set, add, cas or incr with a weight, such as get=90", part)
		}
		*weights[name] = int(weight)
	}
	return m, nil
}
