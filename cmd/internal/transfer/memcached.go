package transfer

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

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
	lines := bufio.NewScanner(listing)
	for record := 1; lines.Scan(); record++ {
		key, expiry, err := parseListedKey(lines.Bytes())
		if batch[string(key)] = expiry; err == nil && len(batch) == pageSize {
			err = p.fetch(ctx, binary, batch, emit)
		}
		if err != nil {
			return fmt.Errorf("at record %d: %w", record, err)
		}
	}
	return errors.Join(lines.Err(), p.fetch(ctx, binary, batch, emit))
}

func (p *peer) listKeys(ctx context.Context, to io.Writer) error {
	out := bufio.NewWriter(to)
	// "hash" sees each key once, and releases before 1.6.7 have only "all".
	what, start := "hash", time.Now()
	for err := p.send([]byte("lru_crawler metadump hash")); ; {
		var line []byte
		if err == nil {
			line, err = p.line()
		}
		switch {
		case err != nil:
			return err
		case bytes.HasPrefix(line, []byte("key=")):
			_, err = fmt.Fprintf(out, "%s\n", line)
			continue
		case string(line) == "OK": // later releases begin with it
			continue
		case string(line) == "END", bytes.HasPrefix(line, []byte("NOTSTARTED")):
			return out.Flush()
		// The hash table is locked while it grows.
		case (bytes.HasPrefix(line, []byte("BUSY")) || bytes.HasPrefix(line, []byte("ERROR locked"))) && time.Since(start) < silence && ctx.Err() == nil:
			time.Sleep(200 * time.Millisecond)
		case bytes.HasPrefix(line, []byte("BADCLASS")) && what == "hash":
			what = "all"
		default:
			return fmt.Errorf("the server will not list its keys: lru_crawler metadump answered %.200q", line)
		}
		err = p.send([]byte("lru_crawler metadump " + what))
	}
}

func parseListedKey(line []byte) (key []byte, expiry store.Time, err error) {
	escaped, rest, _ := bytes.Cut(bytes.TrimPrefix(line, []byte("key=")), []byte(" exp="))
	word, _, _ := bytes.Cut(rest, []byte(" "))
	seconds, numberErr := strconv.ParseInt(string(word), 10, 40)
	if key, err = unescape(nil, escaped, '%'); err != nil || numberErr != nil || !store.ValidKey(key) {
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
	request := []byte("gets")
	for key := range batch {
		if !isBinary([]byte(key)) {
			request = append(append(request, ' '), key...)
			continue
		}
		c.Key = append(c.Key[:0], key...)
		if err := p.fetchBinary(ctx, binary, &c, found); err != nil {
			return err
		}
	}
	if len(request) == len("gets") {
		return nil
	}
	return p.values(request, &c, found)
}

// fetchBinary gets a key that a classic command cannot name.
func (p *peer) fetchBinary(ctx context.Context, binary *client.Client, c *store.Change, found func() error) error {
	line, err := p.ask(append(base64.StdEncoding.AppendEncode([]byte("mg "), c.Key), " b v f c"...))
	if err != nil || line == "EN" {
		return err
	}
	var size, flags []byte
	if _, err := fmt.Sscanf(line, "VA %s f%s c%d", &size, &flags, &c.CAS); err == nil {
		if err := p.readValue(c, flags, size); err != nil {
			return err
		}
		return found()
	}
	// memcached's limit on a key applies to its base64, and old releases have no such keys.
	// Either way the item was stored through the binary protocol.
	ctx, cancel := context.WithTimeout(ctx, silence)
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
