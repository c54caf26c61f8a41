package text

import (
	"bytes"
	"errors"

	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// maxKeyLine is how much of a line of keys is read before any is answered.
// Most clients send the whole line before they read, so answering early could
// leave both sides blocked on writing. A longer get is served in pieces of this
// size. A longer gat is refused, since a bad key must not leave it half done.
const maxKeyLine = 4 << 20

// retrieval is one of get, gets, gat and gats.
type retrieval struct {
	withCAS bool
	touch   bool
	expiry  store.Time
}

func retrievalNamed(name []byte) (retrieval, bool) {
	switch string(name) {
	case "get", "gets", "gat", "gats":
		return retrieval{touch: string(name[:3]) == "gat", withCAS: string(name[3:]) == "s"}, true
	}
	return retrieval{}, false
}

func (d *Dialect) retrieve(r retrieval, keys []byte) {
	first, rest := line.Cut(keys)
	if len(first) == 0 {
		d.reply(line.Unknown)
		return
	}
	if r.touch {
		expiry, ok := d.acceptExpiry(first)
		if !ok {
			return
		}
		r.expiry, keys = expiry, rest
	}
	d.printItems(r, keys, replyEnd)
}

// printItems answers a list of keys, and then writes end. It returns false if it
// ended the reply with an error instead.
func (d *Dialect) printItems(r retrieval, keys []byte, end string) bool {
	if hasLongKey(keys) {
		d.reply(line.BadFormat)
		return false
	}
	for key, rest := line.Cut(keys); len(key) > 0; key, rest = line.Cut(rest) {
		if d.stream.Err() != nil && !r.touch {
			break // nobody will see the rest; a gat still finishes its writes
		}
		if !r.touch && d.stream.ExpectsLarge() {
			if answered := d.lend(key, r.withCAS); answered {
				continue
			}
		}
		var it *store.Item
		var err error
		if r.touch {
			it, err = d.session.Write(store.Change{Op: store.OpTouch, Key: key, Expiry: r.expiry})
		} else {
			line.LookAhead(d.session, key, rest)
			it, err = d.session.Get(key)
		}
		if err == nil {
			d.printItem(key, it, r.withCAS)
		} else if !errors.Is(err, store.ErrNotFound) {
			d.reply(line.Failure(err))
			return false
		}
	}
	d.reply(end)
	return true
}

func (d *Dialect) lend(key []byte, withCAS bool) bool {
	return d.session.Lend(key, func(it *store.Item) { d.printItem(key, it, withCAS) })
}

func hasLongKey(keys []byte) bool {
	for len(keys) > store.MaxKeySize {
		i := bytes.LastIndexByte(keys[:store.MaxKeySize+1], ' ')
		if i < 0 {
			return true
		}
		keys = keys[i+1:]
	}
	return false
}

// runLong serves a line that begins with head and is longer than maxLine.
func (d *Dialect) runLong(head []byte) error {
	name, rest := line.Cut(head)
	r, ok := retrievalNamed(name)
	if !ok || len(rest) == 0 {
		// A data block may follow, and its size is out of reach.
		d.reply(replyLongLine)
		return stream.ErrOutOfStep
	}
	request, err := d.stream.Line(maxKeyLine)
	switch {
	case err == nil:
		return d.run(request)
	case !errors.Is(err, stream.ErrLongLine):
		return err
	case r.touch:
		d.reply(replyLongLine)
		return d.stream.DiscardLine()
	}
	d.stream.Skip(len(head) - len(rest))
	return d.retrieveInPieces(r)
}

func (d *Dialect) retrieveInPieces(r retrieval) error {
	for {
		keys, err := d.stream.Line(maxKeyLine)
		if err == nil {
			d.printItems(r, keys, replyEnd)
			return nil
		}
		if !errors.Is(err, stream.ErrLongLine) {
			return err
		}
		// The last word may be only part of a key. With no space at all, the
		// piece is one overlong key.
		if i := bytes.LastIndexByte(keys, ' '); i >= 0 {
			keys = keys[:i+1]
		}
		d.stream.Skip(len(keys))
		if ok := d.printItems(r, keys, ""); !ok {
			return d.stream.DiscardLine()
		}
	}
}
