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
	batch := map[string]store.Time{}
	lines := bufio.NewScanner(listing)
	for record := 1; lines.Scan(); record++ {
		key, expiry, err := parseListedKey(lines.Bytes())
		if batch[string(key)] = expiry; err == nil && len(batch) == pageSize {
			err = p.fetch(batch, emit)
		}
		if err != nil {
			return fmt.Errorf("at record %d: %w", record, err)
		}
	}
	return errors.Join(lines.Err(), p.fetch(batch, emit))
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
		case string(line) == "END", bytes.HasPrefix(line, []byte("NOTSTARTED")):
			return out.Flush()
		case bytes.HasPrefix(line, []byte("BUSY")) && time.Since(start) < silence && ctx.Err() == nil:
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
func (p *peer) fetch(batch map[string]store.Time, emit func(*store.Change) error) error {
	defer clear(batch)
	c := store.Change{Op: store.OpSet}
	found := func() error {
		c.Expiry = batch[string(c.Key)]
		return emit(&c)
	}
	request := []byte("get")
	for key := range batch {
		if !bytes.ContainsAny([]byte(key), " \r\n\x00") {
			request = append(append(request, ' '), key...)
			continue
		}
		c.Key = append(c.Key[:0], key...)
		if err := p.fetchEncoded(&c, found); err != nil {
			return err
		}
	}
	if len(request) == len("get") {
		return nil
	}
	return p.values(request, &c, found)
}

// fetchEncoded gets a key that a text command cannot name.
func (p *peer) fetchEncoded(c *store.Change, found func() error) error {
	if err := p.send(append(base64.StdEncoding.AppendEncode([]byte("mg "), c.Key), " b v f"...)); err != nil {
		return err
	}
	line, err := p.line()
	if err != nil || string(line) == "EN" {
		return err
	}
	words := bytes.Split(line, []byte(" "))
	if len(words) < 3 || string(words[0]) != "VA" {
		return fmt.Errorf("the server answered %.200q for the key %.80q", line, c.Key)
	}
	if err := p.readValue(c, bytes.TrimPrefix(words[2], []byte("f")), words[1]); err != nil {
		return err
	}
	return found()
}
