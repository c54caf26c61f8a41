package transfer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/cmd/internal/lines"
	"github.com/cairn-kv/cairn/cmd/internal/memcachedb"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

const (
	// readTimeout is how long a live source may say nothing.
	readTimeout = time.Minute

	// pageSize is the most that memcachedb's rget allows.
	pageSize = 100
)

// FromServer connects to a live memcachedb, memcached or Cairn, and returns its
// items, with their CAS values if it has any. The connection lasts until ctx ends.
func FromServer(ctx context.Context, address string, options client.Options) (*Source, error) {
	p, err := dial(ctx, address, options, readTimeout)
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
		return &Source{read: p.readMemcachedb}, nil
	case kind == "hash":
		return nil, errors.New("a memcachedb with -B hash cannot list its keys: stop it, and import its home directory")
	}
	return &Source{read: func(emit func(*store.Change) error) error { return p.readMemcached(ctx, emit) }}, nil
}

func (p *peer) readMemcachedb(emit func(*store.Change) error) error {
	c := store.Change{Op: store.OpSet}
	last, end := "\x01", strings.Repeat("\xff", store.MaxKeySize)
	for records := 0; ; {
		before := records
		leftOpen := min(records, 1) // a later page begins after the last key
		err := p.values(fmt.Sprintf("rget %s %s %d 0 %d", last, end, leftOpen, pageSize), &c, func() error {
			if records > 0 && string(c.Key) <= last {
				return fmt.Errorf("the key %.80q is out of order", c.Key)
			}
			records++
			last = string(c.Key)
			return emit(&c)
		})
		if err != nil {
			return fmt.Errorf("after record %d: %w", records, err)
		}
		if records == before {
			return nil
		}
	}
}

// values sends a request, and reads each VALUE of its reply into c.
func (p *peer) values(request string, c *store.Change, visit func() error) error {
	line, err := p.ask(request)
	for err == nil && line != "END" {
		words := strings.Split(line, " ")
		if len(words) < 4 || words[0] != "VALUE" {
			return fmt.Errorf("the server answered %.200q", line)
		}
		c.Key = append(c.Key[:0], words[1]...)
		c.CAS = 0 // which is no item's
		if len(words) > 4 {
			c.CAS, _ = strconv.ParseUint(words[4], 10, 64)
		}
		if err := p.readValue(c, words[2], words[3], visit); err != nil {
			return err
		}
		line, err = p.line()
	}
	return err
}

// readValue reads a data block into c, and then calls visit.
func (p *peer) readValue(c *store.Change, flagsWord, sizeWord string, visit func() error) error {
	size, err := strconv.Atoi(sizeWord)
	flags, ok := memcachedb.ParseFlags(flagsWord)
	if !ok || err != nil || size < 0 || size > store.MaxValueSize {
		return fmt.Errorf("the key %.80q has the flags %.20q and the size %.20q", c.Key, flagsWord, sizeWord)
	}
	block := slices.Grow(c.Value[:0], size+2)[:size+2]
	if _, err := io.ReadFull(p.in, block); err != nil {
		return fmt.Errorf("reading the key %.80q: %w", c.Key, err)
	}
	if string(block[size:]) != "\r\n" {
		return fmt.Errorf("the value of the key %.80q is not as long as the server said", c.Key)
	}
	c.Value, c.Flags = block[:size], flags
	return visit()
}

// readMemcached lists all the keys into a file before it fetches any, because a
// fetch moves its item within the lists that memcached is walking.
func (p *peer) readMemcached(ctx context.Context, emit func(*store.Change) error) (err error) {
	listing, err := os.CreateTemp("", "cairn-keys")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, listing.Close()) }()
	if err := errors.Join(os.Remove(listing.Name()), p.listKeys(ctx, listing)); err != nil {
		return err
	}
	if _, err := listing.Seek(0, io.SeekStart); err != nil {
		return err
	}
	binary := client.New(p.address, p.options)
	defer func() { err = errors.Join(err, binary.Close()) }()
	batch := map[string]store.Time{}
	listed := bufio.NewScanner(listing)
	for record := 1; listed.Scan(); record++ {
		key, expiry, err := parseListedKey(listed.Bytes())
		batch[string(key)] = expiry
		if err == nil && len(batch) == pageSize {
			err = p.fetch(ctx, binary, batch, emit)
		}
		if err != nil {
			return fmt.Errorf("at record %d: %w", record, err)
		}
	}
	return errors.Join(listed.Err(), p.fetch(ctx, binary, batch, emit))
}

func (p *peer) listKeys(ctx context.Context, to io.Writer) error {
	out := bufio.NewWriter(to)
	start := time.Now()
	request := "lru_crawler metadump hash" // which sees each key once
	line, err := p.ask(request)
	for err == nil {
		locked := strings.HasPrefix(line, "BUSY") || strings.HasPrefix(line, "ERROR locked") // as the hash table is while it grows
		switch {
		case strings.HasPrefix(line, "key="):
			_, _ = out.WriteString(line + "\n") // Flush reports a failure
			line, err = p.line()
		case line == "OK": // later releases begin with it
			line, err = p.line()
		case line == "END", strings.HasPrefix(line, "NOTSTARTED"):
			return out.Flush()
		case locked && time.Since(start) < readTimeout && ctx.Err() == nil:
			time.Sleep(200 * time.Millisecond)
			line, err = p.ask(request)
		case strings.HasPrefix(line, "BADCLASS") && strings.HasSuffix(request, "hash"):
			request = "lru_crawler metadump all" // releases before 1.6.7 have only this
			line, err = p.ask(request)
		default:
			return fmt.Errorf("the server will not list its keys: lru_crawler metadump answered %.200q", line)
		}
	}
	return err
}

func parseListedKey(line []byte) (key []byte, expiry store.Time, err error) {
	escaped, rest, _ := bytes.Cut(bytes.TrimPrefix(line, []byte("key=")), []byte(" exp="))
	word, _, _ := bytes.Cut(rest, []byte(" "))
	seconds, numberErr := strconv.ParseInt(string(word), 10, 40)
	key, err = lines.Unescape(nil, escaped, '%')
	if err != nil || numberErr != nil || !store.ValidKey(key) {
		return nil, 0, fmt.Errorf("the server listed %.300q", line)
	}
	return key, store.Time(max(seconds, 0)) * store.Second, nil
}

// fetch gets the keys in batch and empties it. One that has gone is passed over.
func (p *peer) fetch(ctx context.Context, binary *client.Client, batch map[string]store.Time, emit func(*store.Change) error) error {
	defer clear(batch)
	c := store.Change{Op: store.OpSet}
	found := func() error {
		c.Expiry = batch[string(c.Key)]
		return emit(&c)
	}
	var plain []string
	for key := range batch {
		if !isBinary([]byte(key)) {
			plain = append(plain, key)
			continue
		}
		c.Key = append(c.Key[:0], key...)
		if err := p.fetchBinary(ctx, binary, &c, found); err != nil {
			return err
		}
	}
	if len(plain) == 0 {
		return nil
	}
	return p.values("gets "+strings.Join(plain, " "), &c, found)
}

// fetchBinary gets a key that a classic command cannot name.
func (p *peer) fetchBinary(ctx context.Context, binary *client.Client, c *store.Change, found func() error) error {
	line, err := p.ask("mg " + metaKey(c.Key) + " b v f c")
	if err != nil || line == "EN" {
		return err
	}
	var size, flags string
	if _, err := fmt.Sscanf(line, "VA %s f%s c%d", &size, &flags, &c.CAS); err == nil {
		return p.readValue(c, flags, size, found)
	}
	// memcached's limit on a key applies to its base64, and old releases have no such keys.
	// Either way the item was stored through the binary protocol.
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	it, err := binary.Get(ctx, string(c.Key))
	if errors.Is(err, client.ErrNotFound) {
		return nil
	} else if err != nil {
		return fmt.Errorf("the server answered %.200q for the key %.80q, and in the binary protocol: %w", line, c.Key, err)
	}
	c.Value, c.Flags, c.CAS = it.Value, it.Flags, it.CAS
	return found()
}
