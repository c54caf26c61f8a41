package transfer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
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

// peer is a text connection to a live server.
type peer struct {
	conn net.Conn
	in   *bufio.Reader
}

func (p *peer) Read(b []byte) (int, error) {
	if err := p.conn.SetReadDeadline(time.Now().Add(silence)); err != nil {
		return 0, err
	}
	n, err := p.conn.Read(b)
	if errors.Is(err, io.EOF) {
		err = errors.New("the server closed the connection")
	}
	return n, err
}

func (p *peer) send(request []byte) error {
	_, err := p.conn.Write(append(request, "\r\n"...))
	return err
}

// line is valid until the next read.
func (p *peer) line() ([]byte, error) {
	line, err := p.in.ReadSlice('\n')
	return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r")), err
}

// stats returns nothing for a group that the server does not have.
func (p *peer) stats(group string) (map[string]string, error) {
	stats := map[string]string{}
	for err := p.send([]byte(strings.TrimSpace("stats " + group))); ; {
		var line []byte
		if err == nil {
			line, err = p.line()
		}
		stat, ok := bytes.CutPrefix(line, []byte("STAT "))
		if !ok || err != nil {
			return stats, err
		}
		name, value, _ := strings.Cut(string(stat), " ")
		stats[name] = value
	}
}

// login asks first, because a server that wants no password would store it as an item.
func (p *peer) login(user, password string) error {
	ask := func(request []byte) (string, error) {
		if err := p.send(request); err != nil {
			return "", err
		}
		line, err := p.line()
		return string(line), err
	}
	reply, err := ask([]byte("version"))
	if err != nil || reply != "CLIENT_ERROR unauthenticated" {
		return err
	}
	if reply, err = ask(fmt.Appendf(nil, "set auth 0 0 %d\r\n%s %s", len(user)+1+len(password), user, password)); err == nil && reply != "STORED" {
		return client.ErrDenied
	}
	return err
}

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
		if len(words) != 4 || string(words[0]) != "VALUE" {
			return fmt.Errorf("the server answered %.200q", line)
		}
		c.Key = append(c.Key[:0], words[1]...)
		if err := p.readValue(c, words[2], words[3]); err != nil {
			return err
		}
	}
}

// FromServer connects to a live memcachedb, memcached or Cairn, and returns its
// items. The connection lasts until ctx ends.
func FromServer(ctx context.Context, address string, options client.Options) (Source, error) {
	conn, err := client.Dial(ctx, address, options)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() }) // a read in progress reports it
	p := &peer{conn: conn}
	p.in = bufio.NewReaderSize(p, 64<<10)
	if err := p.login(options.User, options.Password); err != nil {
		return nil, fmt.Errorf("server %s: %w", address, err)
	}
	berkeley, err := p.stats("bdb")
	switch kind := berkeley["db_type"]; {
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
