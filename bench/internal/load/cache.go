package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

// One key in keysPerCounter has a counter beside it. With a counter for every key,
// most would expire between one incr and the next.
const keysPerCounter = 100

// cacheClient uses a server as a cache, where any item may be absent and the next
// request depends on the last reply. Each request is timed by itself.
type cacheClient struct {
	*worker
	*replies
	out []byte
}

func (c *cacheClient) run(ctx context.Context, start time.Time) error {
	for now := start; c.goesOn(ctx, now.Sub(start)); now = time.Now() {
		key, ok := c.pick()
		if !ok {
			break
		}
		if err := c.extendDeadline(now); err != nil {
			return err
		}
		err := c.use(key)
		if errors.Is(err, errNoRoom) {
			c.counts.Refused++
			err = c.skipBlankLine()
		}
		if err != nil {
			return fmt.Errorf("%s of %s: %w", c.Work, c.values.appendKey(nil, key), err)
		}
		c.counts.Items++
	}
	return nil
}

// skipBlankLine reads the one that memcached 1.6.45 sends after refusing a get. Other
// servers send none, so it asks for the version in order to have something to wait for.
func (c *cacheClient) skipBlankLine() error {
	if _, err := io.WriteString(c.conn, "version\r\n"); err != nil {
		return err
	}
	line, err := c.in.ReadSlice('\n')
	if string(line) == "\r\n" {
		line, err = c.in.ReadSlice('\n')
	}
	if err == nil && !bytes.HasPrefix(line, []byte("VERSION ")) {
		return fmt.Errorf("got %.60q after a refusal, want the version", line)
	}
	return err
}

func (c *cacheClient) use(key int) error {
	if c.Work == LookAside {
		if hit, _, err := c.lookUp("get ", key); hit || err != nil {
			return err
		}
		return c.store("set ", key, 0)
	}
	switch m, n := c.Mix, c.random.IntN(c.Mix.total()); {
	case n < m.Get:
		_, _, err := c.lookUp("get ", key)
		return err
	case n < m.Get+m.Set:
		return c.store("set ", key, 0)
	case n < m.Get+m.Set+m.Add:
		return c.store("add ", key, 0, "NOT_STORED\r\n")
	case n < m.Get+m.Set+m.Add+m.CAS:
		hit, cas, err := c.lookUp("gets ", key)
		if !hit || err != nil {
			return err
		}
		return c.store("cas ", key, cas, "EXISTS\r\n", "NOT_FOUND\r\n")
	}
	return c.increment(key - key%keysPerCounter)
}

func (c *cacheClient) begin(command string, key int) []byte {
	return c.values.appendKey(append(c.out[:0], command...), key)
}

// exchange sends a request, and times it until check has read the reply.
func (c *cacheClient) exchange(request []byte, check func() error) error {
	c.out = request
	sent := time.Now()
	if _, err := c.conn.Write(request); err != nil {
		return err
	}
	err := check()
	c.latency.Add(time.Since(sent))
	return err
}

func (c *cacheClient) lookUp(command string, key int) (hit bool, cas uint64, err error) {
	err = c.exchange(append(c.begin(command, key), "\r\n"...), func() error {
		line, err := c.in.ReadSlice('\n')
		if err != nil || string(line) == "END\r\n" {
			return err
		}
		if !bytes.HasPrefix(line, []byte("VALUE ")) {
			return unexpected(line, "VALUE or END")
		}
		value := c.values.value(key)
		c.scratch = append(c.values.appendKey(append(c.scratch[:0], "VALUE "...), key), " 0 "...)
		c.scratch = strconv.AppendInt(c.scratch, int64(len(value)), 10)
		if command == "gets " {
			cas, _ = strconv.ParseUint(string(bytes.TrimSpace(line[bytes.LastIndexByte(line, ' ')+1:])), 10, 64) // a bad one differs below
			c.scratch = strconv.AppendUint(append(c.scratch, ' '), cas, 10)
		}
		if c.scratch = append(c.scratch, "\r\n"...); !bytes.Equal(line, c.scratch) {
			return fmt.Errorf("got %.300q, want %q", line, c.scratch)
		}
		if err := c.expect(value); err != nil {
			return err
		}
		hit = true
		c.counts.Hits++
		return c.expectText("\r\nEND\r\n")
	})
	c.counts.LookUps++
	return hit, cas, err
}

// store accepts STORED, or any of the given replies that decline the item.
func (c *cacheClient) store(command string, key int, cas uint64, declines ...string) error {
	value := c.values.value(key)
	request := strconv.AppendInt(c.appendFlagsAndExpiry(c.begin(command, key)), int64(len(value)), 10)
	if command == "cas " {
		request = strconv.AppendUint(append(request, ' '), cas, 10)
	}
	request = append(append(append(request, "\r\n"...), value...), "\r\n"...)
	return c.write(request, c.values.itemSize(key), declines...)
}

func (c *cacheClient) write(request []byte, size uint64, declines ...string) error {
	return c.exchange(request, func() error {
		stored, err := c.expectStored(declines...)
		if stored {
			c.counts.Stored += size
		}
		return err
	})
}

// increment uses a key of its own, so that every other value stays a function of its key.
func (c *cacheClient) increment(key int) error {
	size, absent := uint64(c.values.keySize()+len("#")), false
	err := c.exchange(append(c.begin("incr ", key), "# 1\r\n"...), func() error {
		line, err := c.in.ReadSlice('\n')
		if absent = string(line) == "NOT_FOUND\r\n"; err != nil || absent {
			return err
		}
		digits := bytes.TrimSpace(line)
		if n, err := strconv.ParseUint(string(digits), 10, 64); err != nil || n < 2 {
			return unexpected(line, "a number above 1")
		}
		c.counts.Stored += size + uint64(len(digits))
		return nil
	})
	if err != nil || !absent {
		return err
	}
	return c.write(append(c.appendFlagsAndExpiry(append(c.begin("add ", key), '#')), "1\r\n1\r\n"...), size+1, "NOT_STORED\r\n")
}
