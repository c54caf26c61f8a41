// Package text is memcache's text dialect, with the range commands.
// docs/protocol.md specifies it.
package text

import (
	"errors"
	"io"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/protocol/internal/meta"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

const (
	// maxLine bounds every command line but those that list keys.
	maxLine = 8 << 10

	// maxArgs is more than any command takes.
	maxArgs = 24
)

const (
	replyOK        = "OK\r\n"
	replyEnd       = "END\r\n"
	replyLongLine  = "CLIENT_ERROR line too long\r\n"
	replyTruncated = "CLIENT_ERROR truncated request\r\n"
)

// Dialect serves one session.
type Dialect struct {
	session *command.Session
	stream  *stream.Stream
	meta    *meta.Dialect
	noreply bool // of the request at hand

	words [maxArgs][]byte
	// Reading a data block may move the command line, so keys are kept here.
	keys [2][store.MaxKeySize]byte
}

// New returns the dialect for a session.
func New(session *command.Session) *Dialect {
	return &Dialect{session: session, stream: session.Stream, meta: meta.New(session)}
}

// Serve reads one request and answers it. An error ends the connection.
func (d *Dialect) Serve() error {
	d.noreply = false
	request, err := d.stream.Line(maxLine)
	if err == nil {
		err = d.run(request)
	} else if errors.Is(err, stream.ErrLongLine) {
		err = d.runLong(request)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		d.reply(replyTruncated)
	}
	return err
}

// Fail answers the latest request with a server error.
func (d *Dialect) Fail(err error) { d.stream.WriteString(line.Failure(err)) }

func (d *Dialect) run(request []byte) error {
	if d.session.Tracing() {
		d.session.Trace(request)
	}
	name, rest := line.Cut(request)
	if r, ok := retrievalNamed(name); ok {
		d.retrieve(r, rest)
		return nil
	}
	args := line.Split(d.words[:0], rest)
	defer clear(args) // they would keep a borrowed buffer alive
	switch string(name) {
	case "set":
		return d.store(store.OpSet, args, rest)
	case "add":
		return d.store(store.OpAdd, args, rest)
	case "replace":
		return d.store(store.OpReplace, args, rest)
	case "append":
		return d.store(store.OpAppend, args, rest)
	case "prepend":
		return d.store(store.OpPrepend, args, rest)
	case "cas":
		return d.store(store.OpCAS, args, rest)
	case "delete":
		d.delete(args)
	case "incr":
		d.update(store.OpIncr, args)
	case "decr":
		d.update(store.OpDecr, args)
	case "touch":
		d.update(store.OpTouch, args)
	case "rget", "rrget", "rcount":
		d.rangeGet(string(name), args)
	case "rset", "rappend", "rprepend", "rincr", "rdecr", "rdelete", "rreset", "rtouch":
		return d.rangeChange(string(name), args)
	case "rdrain":
		d.rangeDrain(args)
	case "mg", "ms", "md", "ma", "mn", "me":
		return d.meta.Run(name[1], args)
	default:
		d.stream.WriteDeferred()
		return d.administer(request, name, args)
	}
	return nil
}

// reply writes a one-line reply, unless the request said noreply.
func (d *Dialect) reply(text string) {
	if !d.noreply {
		d.stream.WriteString(text)
	}
}

// accept checks the number of arguments, which may be one more than most, and
// takes a final "noreply" off them. Like memcached it ignores an extra one that
// is not "noreply".
func (d *Dialect) accept(args [][]byte, least, most int) ([][]byte, bool) {
	if len(args) < least || len(args) > most+1 {
		d.reply(line.Unknown)
		return nil, false
	}
	if last := len(args) - 1; last >= least && string(args[last]) == "noreply" {
		d.noreply = true
		return args[:last], true
	}
	return args, true
}

// acceptDelta parses the argument of an increment, and answers the request if that is malformed.
func (d *Dialect) acceptDelta(word []byte) (uint64, bool) {
	delta, ok := line.Uint64(word)
	if !ok {
		d.reply("CLIENT_ERROR invalid numeric delta argument\r\n")
	}
	return delta, ok
}

// acceptExpiry does the same for an exptime.
func (d *Dialect) acceptExpiry(word []byte) (store.Time, bool) {
	expiry, ok := line.Expiry(d.session, word)
	if !ok {
		d.reply("CLIENT_ERROR invalid exptime argument\r\n")
	}
	return expiry, ok
}

// outcome answers a write.
func (d *Dialect) outcome(err error, success string) {
	switch {
	case err == nil:
		d.reply(success)
	case errors.Is(err, store.ErrNotStored):
		d.reply("NOT_STORED\r\n")
	case errors.Is(err, store.ErrNotFound):
		d.reply("NOT_FOUND\r\n")
	case errors.Is(err, store.ErrExists):
		d.reply("EXISTS\r\n")
	default:
		d.reply(line.Failure(err))
	}
}

func (d *Dialect) printItem(key []byte, it *store.Item, withCAS bool) {
	s := d.stream
	s.WriteString("VALUE ")
	s.Write(key)
	s.WriteUint(" ", uint64(it.Flags))
	s.WriteUint(" ", uint64(len(it.Value)))
	if withCAS {
		s.WriteUint(" ", it.CAS)
	}
	s.WriteString("\r\n")
	s.Write(it.Value)
	s.WriteString("\r\n")
}

// keep copies a valid key out of the read buffer.
func (d *Dialect) keep(slot int, key []byte) []byte { return append(d.keys[slot][:0], key...) }
