package text

import (
	"fmt"
	"strings"

	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

const replyUsage = "CLIENT_ERROR bad command line format.  Usage: "

// Every range command but rdrain is "<name> <si> <ei> <max> <own arguments> <start> [end]".
const ownArgsAt = 3

// rangeSyntax returns a command's operation, and its own arguments as its usage names them.
// A command has a data block if the last of those is <bytes>.
func rangeSyntax(name string) (op store.Op, own string) {
	switch name {
	case "rset":
		return store.OpSet, "<flags> <exptime> <bytes> "
	case "rappend":
		return store.OpAppend, "<bytes> "
	case "rprepend":
		return store.OpPrepend, "<bytes> "
	case "rincr":
		return store.OpIncr, "<delta> "
	case "rdecr":
		return store.OpDecr, "<delta> "
	case "rtouch":
		return store.OpTouch, "<exptime> "
	case "rdelete":
		return store.OpDelete, ""
	}
	return 0, ""
}

// parseRange reads the arguments that range commands share. own is the number of the command's own.
func (d *Dialect) parseRange(args [][]byte, own int) (r rangeops.Request, ok bool) {
	startAt := ownArgsAt + own
	if len(args) <= startAt || len(args) > startAt+2 {
		return r, false
	}
	return d.parseInterval(args[:3], args[startAt:], "1")
}

// parseOpenRange reads memcachedb's "<start> <end> <left open> <right open> <max>".
func (d *Dialect) parseOpenRange(args [][]byte) (r rangeops.Request, ok bool) {
	if len(args) != 5 {
		return r, false
	}
	return d.parseInterval(args[2:], args[:2], "0")
}

// parseInterval reads two switches and a maximum, and one or two keys. inclusive is the
// value of a switch that includes its key in the interval.
func (d *Dialect) parseInterval(numbers, keys [][]byte, inclusive string) (r rangeops.Request, ok bool) {
	first, last := keys[0], keys[len(keys)-1]
	if !isSwitch(numbers[0]) || !isSwitch(numbers[1]) || !store.ValidKey(first) || !store.ValidKey(last) {
		return r, false
	}
	r.IncludeStart, r.IncludeEnd = string(numbers[0]) == inclusive, string(numbers[1]) == inclusive
	r.Start = d.keep(0, first)
	if len(keys) > 1 {
		r.End = d.keep(1, last)
	}
	r.Limit, ok = line.Uint64(numbers[2])
	return r, ok
}

func isSwitch(word []byte) bool { return string(word) == "0" || string(word) == "1" }

// refuseRange answers a malformed range command with its syntax.
func (d *Dialect) refuseRange(name string) {
	_, own := rangeSyntax(name)
	d.reply(replyUsage + name + " <include start 0|1> <include end 0|1> <max> " + own + "<start> [end]\r\n")
}

// parseRead reads the arguments of rget, rrget or rcount. Only rget has memcachedb's form too.
// If it fits both forms, Settings.Memcachedb decides.
func (d *Dialect) parseRead(name string, args [][]byte) (rangeops.Request, bool) {
	if name == "rget" && d.session.Memcachedb {
		if r, ok := d.parseOpenRange(args); ok {
			return r, true
		}
	}
	r, ok := d.parseRange(args, 0)
	if name == "rget" && !ok {
		return d.parseOpenRange(args)
	}
	return r, ok
}

// rangeGet serves rget, rrget and rcount.
func (d *Dialect) rangeGet(name string, args [][]byte) {
	r, ok := d.parseRead(name, args)
	switch {
	case !ok:
		d.refuseRange(name)
	case name == "rcount":
		t, err := d.session.RangeCount(r.Interval, r.Limit)
		d.outcome(err, fmt.Sprintf("COUNT %d %d %d %d\r\n", t.Items, t.Bytes, t.Counters, t.Sum()))
	default:
		q := rangeops.Query{Interval: r.Interval, Limit: r.Limit, Filter: line.Listable, Reverse: name == "rrget"}
		err := d.session.RangeGet(q, false, func(key []byte, it *store.Item, _ int) bool {
			d.printItem(key, it, false)
			return d.stream.Err() == nil
		})
		d.outcome(err, replyEnd)
	}
}

// rangeChange serves the range commands that change items, other than rdrain.
func (d *Dialect) rangeChange(name string, args [][]byte) (err error) {
	op, own := rangeSyntax(name)
	ownCount, hasBlock := strings.Count(own, "<"), strings.HasSuffix(own, "<bytes> ")
	sizeAt := ownArgsAt + ownCount - 1
	r, ok := d.parseRange(args, ownCount)
	if ok && op == store.OpSet {
		ok = d.parseItem(&r.Change, args[ownArgsAt], args[ownArgsAt+1])
	}
	if !ok {
		d.refuseRange(name)
		if hasBlock && len(args) > sizeAt {
			return line.DropBlock(d.stream, args[sizeAt])
		}
		return nil
	}
	r.Change.Op, r.Reset = op, name == "rreset"
	switch {
	case hasBlock:
		r.Change.Value, ok, err = line.ReadBlock(d.session, args[sizeAt], nil, d.reply)
	case op == store.OpIncr || op == store.OpDecr:
		r.Change.Delta, ok = d.acceptDelta(args[ownArgsAt])
	case op == store.OpTouch:
		r.Change.Expiry, ok = d.acceptExpiry(args[ownArgsAt])
	}
	if !ok {
		return err
	}
	_, err = d.session.RangeChange(r, func(key []byte, it *store.Item) bool {
		if line.Listable(key) {
			d.printItem(key, it, true)
		}
		return d.stream.Err() == nil
	})
	d.outcome(err, replyEnd)
	return nil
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
