package text

import (
	"fmt"

	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Every range command is "<name> <si> <ei> <max> <own arguments> <start> [end]".
const ownArgsAt = 3

// parseRange reads the arguments that all range commands share. own is the
// number of the command's own.
func (d *Dialect) parseRange(args [][]byte, own int) (r rangeops.Request, ok bool) {
	startAt := ownArgsAt + own
	if len(args) <= startAt || len(args) > startAt+2 {
		return r, false
	}
	includeStart, startOK := parseSwitch(args[0])
	includeEnd, endOK := parseSwitch(args[1])
	r.IncludeStart, r.IncludeEnd = includeStart, includeEnd
	r.Limit, ok = line.Uint64(args[2])
	return r, ok && startOK && endOK && d.parseBounds(&r.Interval, args[startAt:])
}

// parseOpenRange reads memcachedb's "<start> <end> <left open> <right open> <max>".
func (d *Dialect) parseOpenRange(args [][]byte) (r rangeops.Request, ok bool) {
	if len(args) != 5 {
		return r, false
	}
	leftOpen, leftOK := parseSwitch(args[2])
	rightOpen, rightOK := parseSwitch(args[3])
	r.IncludeStart, r.IncludeEnd = !leftOpen, !rightOpen
	r.Limit, ok = line.Uint64(args[4])
	return r, ok && leftOK && rightOK && d.parseBounds(&r.Interval, args[:2])
}

func (d *Dialect) parseBounds(iv *rangeops.Interval, keys [][]byte) bool {
	for _, key := range keys {
		if !store.ValidKey(key) {
			return false
		}
	}
	iv.Start = d.keep(0, keys[0])
	if len(keys) > 1 {
		iv.End = d.keep(1, keys[1])
	}
	return true
}

func parseSwitch(word []byte) (on, ok bool) {
	return string(word) == "1", string(word) == "1" || string(word) == "0"
}

const replyUsage = "CLIENT_ERROR bad command line format.  Usage: "

// refuseRange answers a malformed range command with its syntax. own is the command's own arguments.
func (d *Dialect) refuseRange(name, own string) {
	d.reply(replyUsage + name + " <include start 0|1> <include end 0|1> <max> " + own + "<start> [end]\r\n")
}

func (d *Dialect) rangeGet(args [][]byte) {
	var r rangeops.Request
	var ok bool
	if !d.session.Memcachedb {
		r, ok = d.parseRange(args, 0)
	}
	if !ok {
		r, ok = d.parseOpenRange(args)
	}
	if !ok {
		r, ok = d.parseRange(args, 0)
	}
	if !ok {
		d.refuseRange("rget", "")
		return
	}
	d.listRange(r, false)
}

func (d *Dialect) rangeGetBackward(args [][]byte) {
	if r, ok := d.parseRange(args, 0); ok {
		d.listRange(r, true)
	} else {
		d.refuseRange("rrget", "")
	}
}

func (d *Dialect) listRange(r rangeops.Request, reverse bool) {
	q := rangeops.Query{Interval: r.Interval, Limit: r.Limit, Filter: line.Listable, Reverse: reverse}
	d.outcome(d.session.RangeGet(q, func(key []byte, it *store.Item) { d.printItem(key, it, false) }), replyEnd)
}

func (d *Dialect) rangeCount(args [][]byte) {
	r, ok := d.parseRange(args, 0)
	if !ok {
		d.refuseRange("rcount", "")
		return
	}
	t, err := d.session.RangeCount(r.Interval, r.Limit)
	d.outcome(err, fmt.Sprintf("COUNT %d %d %d %d\r\n", t.Items, t.Bytes, t.Counters, t.Sum()))
}

// rangeStore serves the range commands that have a data block.
func (d *Dialect) rangeStore(name string, op store.Op, args [][]byte) error {
	own, usage := 1, "<bytes> "
	if op == store.OpSet {
		own, usage = 3, "<flags> <exptime> <bytes> "
	}
	sizeAt := ownArgsAt + own - 1
	r, ok := d.parseRange(args, own)
	if ok && op == store.OpSet {
		ok = d.parseItem(&r.Change, args[ownArgsAt], args[ownArgsAt+1])
	}
	if !ok {
		d.refuseRange(name, usage)
		if len(args) <= sizeAt {
			return nil
		}
		return line.DropBlock(d.stream, args[sizeAt])
	}
	ok, err := d.readBlock(&r.Change, args[sizeAt])
	if ok {
		d.changeRange(op, r)
	}
	return err
}

func (d *Dialect) rangeAdd(name string, op store.Op, args [][]byte) {
	r, ok := d.parseRange(args, 1)
	if !ok {
		d.refuseRange(name, "<delta> ")
		return
	}
	if r.Change.Delta, ok = line.Uint64(args[ownArgsAt]); !ok {
		d.reply(replyBadDelta)
		return
	}
	d.changeRange(op, r)
}

func (d *Dialect) rangeTouch(args [][]byte) {
	r, ok := d.parseRange(args, 1)
	if !ok {
		d.refuseRange("rtouch", "<exptime> ")
		return
	}
	exptime, ok := line.Exptime(args[ownArgsAt])
	if !ok {
		d.reply(line.BadExptime)
		return
	}
	r.Change.Expiry = d.session.Expiry(exptime)
	d.changeRange(store.OpTouch, r)
}

func (d *Dialect) rangeDelete(args [][]byte) {
	if r, ok := d.parseRange(args, 0); ok {
		d.changeRange(store.OpDelete, r)
	} else {
		d.refuseRange("rdelete", "")
	}
}

func (d *Dialect) rangeReset(args [][]byte) {
	r, ok := d.parseRange(args, 0)
	if r.Reset = true; ok {
		d.changeRange(0, r)
	} else {
		d.refuseRange("rreset", "")
	}
}

// rangeDrain serves "rdrain <prefix> <into>".
func (d *Dialect) rangeDrain(args [][]byte) {
	if len(args) != 2 || !store.ValidKey(args[0]) || !store.ValidKey(args[1]) {
		d.reply(replyUsage + "rdrain <prefix> <into>\r\n")
		return
	}
	result, err := d.session.RangeChange(rangeops.Request{Drain: &rangeops.Drain{Prefix: args[0], Into: args[1]}}, nil)
	d.outcome(err, fmt.Sprintf("DRAINED %d %d\r\n", result.Changed, result.Skipped))
}

func (d *Dialect) changeRange(op store.Op, r rangeops.Request) {
	r.Change.Op = op
	_, err := d.session.RangeChange(r, func(key []byte, it *store.Item) {
		if line.Listable(key) {
			d.printItem(key, it, true)
		}
	})
	d.outcome(err, replyEnd)
}
