package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

const (
	// silence is how long a live server may say nothing.
	silence = time.Minute

	// pageSize is the most that memcachedb's rget allows.
	pageSize = 100
)

// readValue reads a data block into c.
func (p *peer) readValue(c *store.Change, flagsWord, sizeWord []byte) error {
	size, err := strconv.Atoi(string(sizeWord))
	var ok bool
	if c.Flags, ok = parseFlags(flagsWord); !ok || err != nil || size < 0 || size > store.MaxValueSize {
		return fmt.Errorf("the key %.80q has the flags %.20q and the size %.20q", c.Key, flagsWord, sizeWord)
	}
	c.Value = slices.Grow(c.Value[:0], size+2)[:size+2]
	if _, err := io.ReadFull(p.in, c.Value); err != nil {
		return fmt.Errorf("reading the key %.80q: %w", c.Key, err)
	}
	if c.Value, ok = bytes.CutSuffix(c.Value, []byte("\r\n")); !ok {
		return fmt.Errorf("the value of the key %.80q is not as long as the server said", c.Key)
	}
	return nil
}

// values sends a request, and reads each VALUE of its reply into c.
func (p *peer) values(request []byte, c *store.Change, visit func() error) error {
	for err := p.send(request); ; err = visit() {
		var line []byte
		if err == nil {
			line, err = p.line()
		}
		if err != nil || string(line) == "END" {
			return err
		}
		words := bytes.Split(line, []byte(" "))
		if len(words) < 4 || string(words[0]) != "VALUE" {
			return fmt.Errorf("the server answered %.200q", line)
		}
		if c.CAS = 0; len(words) > 4 {
			c.CAS, _ = strconv.ParseUint(string(words[4]), 10, 64) // 0 is no item's
		}
		c.Key = append(c.Key[:0], words[1]...)
		if err := p.readValue(c, words[2], words[3]); err != nil {
			return err
		}
	}
}

// FromServer connects to a live memcachedb, memcached or Cairn, and returns its
// items, with their CAS values if it has any. The connection lasts until ctx ends.
func FromServer(ctx context.Context, address string, options client.Options) (Source, error) {
	p, err := dial(ctx, address, options, silence)
	if err != nil {
		return nil, err
	}
	if err := p.login(); err != nil {
		return nil, fmt.Errorf("server %s: %w", address, err)
	}
	berkeley, err := p.stats("bdb")
	switch kind := berkeley["db_type"]; {
	case errors.Is(err, errHungUp):
		return nil, fmt.Errorf("server %s: %w (a proxy does that: import from each server behind it)", address, err)
	case err != nil:
		return nil, fmt.Errorf("server %s: %w", address, err)
	case kind == "btree":
		return p.readMemcachedb, nil
	case kind == "hash":
		return nil, errors.New("a memcachedb with -B hash cannot list its keys: stop it, and import its home directory")
	}
	return func(emit func(*store.Change) error) error { return p.readMemcached(ctx, emit) }, nil
}

func (p *peer) readMemcachedb(emit func(*store.Change) error) error {
	c := store.Change{Op: store.OpSet}
	last, leftOpen, end := []byte{1}, 0, bytes.Repeat([]byte{0xff}, store.MaxKeySize)
	for record, before := 0, -1; record > before; {
		before = record
		err := p.values(fmt.Appendf(nil, "rget %s %s %d 0 %d", last, end, leftOpen, pageSize), &c, func() error {
			if leftOpen == 1 && bytes.Compare(c.Key, last) <= 0 {
				return fmt.Errorf("the key %.80q is out of order", c.Key)
			}
			record, last, leftOpen = record+1, append(last[:0], c.Key...), 1
			return emit(&c)
		})
		if err != nil {
			return fmt.Errorf("after record %d: %w", record, err)
		}
	}
	return nil
}
