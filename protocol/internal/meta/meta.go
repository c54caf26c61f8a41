// Package meta is memcached's meta commands: mg, ms, md, ma, mn and me. They
// share a connection with the text dialect, which reads their lines.
// docs/meta.md specifies them.
package meta

import (
	"errors"
	"fmt"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// Dialect serves one session.
type Dialect struct {
	session *command.Session
	stream  *stream.Stream
	request request
}

// New returns the dialect for a session.
func New(session *command.Session) *Dialect {
	return &Dialect{session: session, stream: session.Stream}
}

// Run answers the command whose name is "m" and the given letter. An error ends
// the connection.
func (d *Dialect) Run(letter byte, args [][]byte) error {
	d.session.Counts.CmdMeta.Add(1)
	switch {
	case letter == 'n':
		d.stream.WriteString("MN\r\n")
	case letter == 'e':
		d.debug(args)
	case len(args) == 0:
		d.stream.WriteString(line.Unknown)
	case letter == 's':
		return d.set(args)
	default:
		d.runKeyed(letter, args)
	}
	return nil
}

// runKeyed answers mg, md or ma.
func (d *Dialect) runKeyed(letter byte, args [][]byte) {
	refusal := d.request.parse(d.session, args[0], args[1:])
	switch {
	case refusal != "":
		d.stream.WriteString(refusal)
	case letter == 'g':
		d.get()
	case letter == 'd':
		d.delete()
	default:
		d.count()
	}
}

func (d *Dialect) get() {
	r := &d.request
	f := command.Fetch{
		Key: r.key(), Peek: r.has('u'), SkipValue: !r.has('v'),
		Retime: r.has('T'), Expiry: r.expiry,
		Create: r.has('N'), CreateExpiry: r.lifeOfNew(), CreateCAS: r.newCAS,
		Refresh: r.refresh, RefreshRetimed: r.before('T', 'R'),
	}
	line.LookAhead(d.session, f.Key, nil)
	it, won, err := d.session.Fetch(f)
	if errors.Is(err, store.ErrNotFound) {
		if !r.has('q') {
			d.answer("EN", "", nil)
		}
		return
	}
	if err != nil {
		d.stream.WriteString(line.Failure(err))
		return
	}
	withValue := r.has('v') && (!r.has('C') || r.cas != it.CAS)
	d.begin(it, withValue)
	d.printFlags("cfhlst", it)
	if it.Claimed {
		d.stream.WriteString(" Z")
	}
	if it.Stale {
		d.stream.WriteString(" X")
	}
	if won {
		d.stream.WriteString(" W")
	}
	d.end(it, withValue)
}

func (d *Dialect) set(args [][]byte) error {
	if len(args) < 2 {
		d.stream.WriteString(line.BadFormat)
		return nil
	}
	r := &d.request
	refusal := r.parse(d.session, args[0], args[2:])
	op, ok := r.setOp()
	if refusal == "" && !ok {
		refusal = "CLIENT_ERROR invalid mode for ms M token\r\n"
	}
	if refusal != "" {
		d.stream.WriteString(refusal)
		return line.DropBlock(d.stream, args[1])
	}
	// As in memcached, an ms that is refused drops the old item in every mode.
	value, ok, err := line.ReadBlock(d.session, args[1], r.key(), d.stream.WriteString)
	if !ok {
		return err
	}
	c := store.Change{
		Op: op, Key: r.key(), Value: value, Flags: r.flags, Expiry: r.expiry, CAS: r.cas, Stale: r.has('I'),
		Create: r.has('N') && (op == store.OpAppend || op == store.OpPrepend), CreateExpiry: r.createExpiry, NewCAS: r.newCAS,
	}
	if !d.session.Queues(&c) {
		it, err := d.session.Write(c)
		d.stored(&c, it, err)
		return nil
	}
	later := *d // with a copy of the request
	d.session.Queue(c, later.stored)
	return nil
}

func (d *Dialect) stored(c *store.Change, it *store.Item, err error) {
	// A refusal answers c with 0, and s with the length of the request's data.
	shown := store.Item{Value: c.Value}
	switch {
	case err != nil:
		d.session.SetFailed(c.Key, err)
	case c.Op == store.OpAppend, c.Op == store.OpPrepend:
		shown.CAS, shown.Value = it.CAS, it.Value
	default:
		shown.CAS = it.CAS
	}
	d.outcome(err, "cs", &shown)
}

func (d *Dialect) delete() {
	r := &d.request
	c := store.Change{Op: store.OpDelete, Key: r.key(), CAS: r.cas, Stale: r.has('I'), Retime: r.has('T'), Expiry: r.expiry}
	if r.has('C') && r.cas == 0 {
		c.CAS, c.Version = command.NoSuchCAS, command.NoSuchCAS
	}
	if r.has('x') {
		// The empty item is a new one: without T it never expires, and without F it has no flags.
		c.Op, c.NewCAS, c.Retime = store.OpBlank, r.newCAS, true
		d.outcome(d.session.Blank(c, r.flags), "", nil)
		return
	}
	if r.has('I') {
		c.Op, c.NewCAS = store.OpInvalidate, r.newCAS
	}
	_, err := d.session.Write(c)
	d.outcome(err, "", nil)
}

func (d *Dialect) count() {
	r := &d.request
	op, ok := r.countOp()
	if !ok {
		d.stream.WriteString("CLIENT_ERROR invalid mode for ma M token\r\n")
		return
	}
	var oldExpiry store.Time
	if r.before('t', 'T') {
		if old, err := d.session.Peek(r.key()); err == nil {
			oldExpiry = old.Expiry
		}
	}
	it, err := d.session.Write(store.Change{
		Op: op, Key: r.key(), Delta: r.delta, CAS: r.cas, Retime: r.has('T'), Expiry: r.expiry,
		Create: r.has('N'), CreateExpiry: r.lifeOfNew(), Initial: r.initial, NewCAS: r.newCAS,
	})
	if err != nil || r.has('q') {
		d.outcome(err, "", nil)
		return
	}
	if it.Created || r.has('T') {
		it.Expiry = oldExpiry // printFlags replays N and T
	}
	d.begin(it, r.has('v'))
	d.printFlags("ct", it)
	d.end(it, r.has('v'))
}

// debug serves "me <key> [b]".
func (d *Dialect) debug(args [][]byte) {
	r, s := &d.request, d.stream
	var flags [][]byte
	if len(args) > 1 && string(args[1]) == "b" {
		flags = args[1:2]
	}
	if len(args) == 0 || r.parse(d.session, args[0], flags) != "" {
		s.WriteString(line.BadFormat)
		return
	}
	it, err := d.session.Peek(r.key())
	if errors.Is(err, store.ErrNotFound) {
		s.WriteString("EN\r\n")
		return
	}
	if err != nil {
		s.WriteString(line.Failure(err))
		return
	}
	fetched := "no"
	if it.Fetched {
		fetched = "yes"
	}
	s.WriteString("ME ")
	d.printKey()
	d.printLife(" exp=", it.Expiry)
	d.printIdle(" la=", it)
	s.WriteString(fmt.Sprintf(" cas=%d fetch=%s cls=%d size=%d\r\n", it.CAS, fetched, command.SlabClass, len(r.key())+len(it.Value)))
}
