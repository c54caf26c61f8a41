package text

import (
	"bytes"

	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/store"
)

// store serves "<op> <key> <flags> <exptime> <bytes> [cas] [noreply]". raw is
// the line after the command's name.
func (d *Dialect) store(op store.Op, args [][]byte, raw []byte) error {
	const sizeAt = 3
	if len(args) == sizeAt && bytes.HasPrefix(raw, []byte("  ")) {
		// The client's key was empty, and its data block will follow.
		d.reply(line.Unknown)
		return line.DropBlock(d.stream, args[sizeAt-1])
	}
	if len(args) <= sizeAt {
		d.reply(line.Unknown)
		return nil
	}
	count := sizeAt + 1
	if op == store.OpCAS {
		count++
	}
	if _, ok := d.accept(args, count, count); !ok {
		return line.DropBlock(d.stream, args[sizeAt])
	}

	c := store.Change{Op: op}
	ok := store.ValidKey(args[0]) && d.parseItem(&c, args[1], args[2])
	if ok && op == store.OpCAS {
		c.CAS, ok = line.Uint64(args[sizeAt+1])
	}
	if !ok {
		d.reply(line.BadFormat)
		return line.DropBlock(d.stream, args[sizeAt])
	}
	c.Key = d.keep(0, args[0])
	var setKey []byte
	if op == store.OpSet {
		setKey = c.Key
	}
	value, ok, err := line.ReadBlock(d.session, args[sizeAt], setKey, d.reply)
	if ok {
		c.Value = value
		d.write(c)
	}
	return err
}

// write makes a change and answers it, now or together with those that follow.
func (d *Dialect) write(c store.Change) {
	if !d.session.Queues(&c) {
		it, err := d.session.Write(c)
		d.written(&c, it, err)
		return
	}
	noreply := d.noreply
	d.session.Queue(c, func(c *store.Change, it *store.Item, err error) {
		atHand := d.noreply // of the later request that is being served by now
		d.noreply = noreply
		d.written(c, it, err)
		d.noreply = atHand
	})
}

func (d *Dialect) written(c *store.Change, it *store.Item, err error) {
	switch c.Op {
	case store.OpDelete:
		d.outcome(err, "DELETED\r\n")
	case store.OpIncr, store.OpDecr:
		if err == nil && !d.noreply {
			d.stream.Write(it.Value)
		}
		d.outcome(err, "\r\n")
	case store.OpTouch:
		d.outcome(err, "TOUCHED\r\n")
	default:
		if err != nil && c.Op == store.OpSet {
			d.session.SetFailed(c.Key, err)
		}
		d.outcome(err, "STORED\r\n")
	}
}

func (d *Dialect) parseItem(c *store.Change, flagsWord, exptimeWord []byte) bool {
	flags, flagsOK := line.Uint32(flagsWord)
	expiry, expiryOK := line.Expiry(d.session, exptimeWord)
	c.Flags, c.Expiry = flags, expiry
	return flagsOK && expiryOK
}

// delete serves "delete <key> [0] [noreply]".
func (d *Dialect) delete(args [][]byte) {
	args, ok := d.accept(args, 1, 2)
	if !ok {
		return
	}
	if len(args) > 2 || len(args) == 2 && string(args[1]) != "0" && !d.session.Memcachedb {
		d.reply("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n")
		return
	}
	d.write(store.Change{Op: store.OpDelete, Key: args[0]})
}

// update serves "incr|decr <key> <delta> [noreply]" and "touch <key> <exptime> [noreply]".
func (d *Dialect) update(op store.Op, args [][]byte) {
	args, ok := d.accept(args, 2, 2)
	if !ok {
		return
	}
	if !store.ValidKey(args[0]) {
		d.reply(line.BadFormat)
		return
	}
	c := store.Change{Op: op, Key: args[0], SkipValue: true}
	if op == store.OpTouch {
		c.Expiry, ok = d.acceptExpiry(args[1])
	} else {
		c.Delta, ok = d.acceptDelta(args[1])
	}
	if ok {
		d.write(c)
	}
}
