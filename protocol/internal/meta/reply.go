package meta

import (
	"cmp"
	"encoding/base64"
	"errors"
	"strings"

	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/store"
)

// outcome answers a write with its status code.
func (d *Dialect) outcome(err error, allowed string, it *store.Item) {
	switch {
	case err == nil && d.request.has('q'):
	case err == nil:
		d.answer("HD", allowed, it)
	case errors.Is(err, store.ErrNotStored):
		d.answer("NS", allowed, it)
	case errors.Is(err, store.ErrExists):
		d.answer("EX", allowed, it)
	case errors.Is(err, store.ErrNotFound):
		d.answer("NF", allowed, it)
	default:
		d.stream.WriteString(line.Failure(err))
	}
}

func (d *Dialect) answer(code, allowed string, it *store.Item) {
	d.stream.WriteString(code)
	d.printFlags(allowed, it)
	d.stream.WriteString("\r\n")
}

func (d *Dialect) begin(it *store.Item, withValue bool) {
	if withValue {
		d.stream.WriteUint("VA ", uint64(len(it.Value)))
	} else {
		d.stream.WriteString("HD")
	}
}

func (d *Dialect) end(it *store.Item, withValue bool) {
	d.stream.WriteString("\r\n")
	if withValue {
		d.stream.Write(it.Value)
		d.stream.WriteString("\r\n")
	}
}

// printFlags answers the request's flags in their order: O and k, and those in allowed,
// which describe the item. As in memcached, t shows the effect of a T or N that comes before
// it, but not of one that comes after. So the item must have the expiry from before both.
func (d *Dialect) printFlags(allowed string, it *store.Item) {
	r, s := &d.request, d.stream
	var expiry store.Time
	if it != nil {
		expiry = it.Expiry
	}
	for _, flag := range r.letters[:r.count] {
		switch {
		case flag == 'O':
			s.WriteString(" O")
			s.Write(r.opaque[:r.opaqueSize])
		case flag == 'k':
			s.WriteString(" k")
			d.printKey()
			if r.has('b') {
				s.WriteString(" b")
			}
		case flag == 'T':
			expiry = r.expiry
		case flag == 'N' && it != nil && it.Created:
			expiry = r.createExpiry
		case strings.IndexByte(allowed, flag) < 0:
		case flag == 'c':
			s.WriteUint(" c", it.CAS)
		case flag == 'f':
			s.WriteUint(" f", uint64(it.Flags))
		case flag == 's':
			s.WriteUint(" s", uint64(len(it.Value)))
		case flag == 't':
			d.printLife(" t", expiry)
		case flag == 'l':
			d.printIdle(" l", it)
		case flag == 'h' && it.Fetched:
			s.WriteString(" h1")
		case flag == 'h':
			s.WriteString(" h0")
		}
	}
}

// printLife prints the seconds that an item has left, rounded up, or -1.
func (d *Dialect) printLife(prefix string, expiry store.Time) {
	if expiry == store.Never {
		d.stream.WriteString(prefix)
		d.stream.WriteString("-1")
		return
	}
	d.stream.WriteUint(prefix, uint64(max(0, expiry-d.session.Now()+store.Second-1).Unix()))
}

// printIdle prints the seconds since an item was used, or 0 if that is not known.
func (d *Dialect) printIdle(prefix string, it *store.Item) {
	now := d.session.Now()
	d.stream.WriteUint(prefix, uint64(max(0, now.Unix()-cmp.Or(it.Accessed, now).Unix())))
}

func (d *Dialect) printKey() {
	if r := &d.request; r.has('b') {
		d.stream.WriteString(base64.StdEncoding.EncodeToString(r.key()))
	} else {
		d.stream.Write(r.key())
	}
}
