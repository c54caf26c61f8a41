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
	ok, err := d.readBlock(&c, args[sizeAt])
	if ok {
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
		noreply, d.noreply = d.noreply, noreply
		d.written(c, it, err)
		d.noreply = noreply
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
	default:
		if err != nil && c.Op == store.OpSet {
			d.session.SetFailed(c.Key, err)
		}
		d.outcome(err, "STORED\r\n")
	}
}

func (d *Dialect) parseItem(c *store.Change, flagsWord, exptimeWord []byte) bool {
	flags, flagsOK := line.Uint32(flagsWord)
	exptime, exptimeOK := line.Exptime(exptimeWord)
	c.Flags, c.Expiry = flags, d.session.Expiry(exptime)
	return flagsOK && exptimeOK
}

// readBlock reads a request's data block into c.Value. If it cannot, it
// answers the request and returns false.
func (d *Dialect) readBlock(c *store.Change, sizeWord []byte) (ok bool, err error) {
	var setKey []byte
	if c.Op == store.OpSet {
		setKey = c.Key // which a range change lacks
	}
	c.Value, ok, err = line.ReadBlock(d.session, sizeWord, setKey, d.reply)
	return ok, err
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

// acceptKeyed is accept for "<command> <key> <argument> [noreply]".
func (d *Dialect) acceptKeyed(args [][]byte) bool {
	if _, ok := d.accept(args, 2, 2); !ok {
		return false
	}
	if !store.ValidKey(args[0]) {
		d.reply(line.BadFormat)
		return false
	}
	return true
}

const replyBadDelta = "CLIENT_ERROR invalid numeric delta argument\r\n"

// count serves "incr|decr <key> <delta> [noreply]".
func (d *Dialect) count(op store.Op, args [][]byte) {
	if !d.acceptKeyed(args) {
		return
	}
	delta, ok := line.Uint64(args[1])
	if !ok {
		d.reply(replyBadDelta)
		return
	}
	d.write(store.Change{Op: op, Key: args[0], Delta: delta})
}

// touch serves "touch <key> <exptime> [noreply]".
func (d *Dialect) touch(args [][]byte) {
	if !d.acceptKeyed(args) {
		return
	}
	exptime, ok := line.Exptime(args[1])
	if !ok {
		d.reply(line.BadExptime)
		return
	}
	_, err := d.session.Write(store.Change{Op: store.OpTouch, Key: args[0], Expiry: d.session.Expiry(exptime), SkipValue: true})
	d.outcome(err, "TOUCHED\r\n")
}
