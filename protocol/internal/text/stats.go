package text

import (
	"bytes"
	"errors"
	"net/url"
	"strings"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// stats serves "stats [group]".
func (d *Dialect) stats(args [][]byte) {
	var group string
	if len(args) > 0 {
		group = string(args[0])
	}
	if group == "cachedump" {
		d.cachedump(args[1:])
		return
	}
	request := group
	if group == "detail" {
		request += " " + string(bytes.Join(args[1:], nil))
	}
	stats, err := d.session.Report(request)
	switch {
	case errors.Is(err, store.ErrNotFound) && group == "detail":
		d.reply("CLIENT_ERROR usage: stats detail on|off|dump\r\n")
	case errors.Is(err, store.ErrNotFound):
		d.reply(line.Unknown)
	case request == "detail dump":
		d.reply(stats[0].Value)
	case group == "detail":
		d.outcome(err, replyOK)
	case group == "reset":
		d.outcome(err, "RESET\r\n")
	default:
		for _, stat := range stats {
			d.reply("STAT " + stat.Name + " " + stat.Value + "\r\n")
		}
		d.reply(replyEnd)
	}
}

// cachedump serves "stats cachedump <class> <limit>".
func (d *Dialect) cachedump(args [][]byte) {
	if len(args) < 2 {
		d.reply("CLIENT_ERROR bad command line\r\n")
		return
	}
	class, classOK := line.Uint32(args[0])
	limit, limitOK := line.Uint64(args[1])
	if !classOK || !limitOK {
		d.reply(line.BadFormat)
		return
	}
	d.dump(class == command.SlabClass, rangeops.Query{Limit: limit, Filter: line.Listable}, func(key []byte, it *store.Item, size int) bool {
		s := d.stream
		s.WriteString("ITEM ")
		s.Write(key)
		s.WriteUint(" [", uint64(size))
		s.WriteUint(" b; ", expirySeconds(it))
		s.WriteString(" s]\r\n")
		return s.Err() == nil
	})
}

// crawler serves "lru_crawler metadump all|hash|<class>,...".
func (d *Dialect) crawler(args [][]byte) {
	if len(args) != 2 || string(args[0]) != "metadump" {
		d.reply(line.Unknown)
		return
	}
	wanted := string(args[1]) == "all" || string(args[1]) == "hash"
	if !wanted {
		for word := range bytes.SplitSeq(args[1], []byte(",")) {
			class, ok := line.Uint(word, 63)
			if !ok || class == 0 {
				d.reply("BADCLASS invalid class id\r\n")
				return
			}
			wanted = wanted || class == command.SlabClass
		}
	}
	d.dump(wanted, rangeops.Query{}, func(key []byte, it *store.Item, size int) bool {
		s := d.stream
		s.WriteString("key=" + strings.ReplaceAll(url.QueryEscape(string(key)), "+", "%20"))
		if it.Expiry == store.Never {
			s.WriteString(" exp=-1")
		} else {
			s.WriteUint(" exp=", expirySeconds(it))
		}
		s.WriteUint(" la=", uint64(it.Accessed.Unix()))
		s.WriteUint(" cas=", it.CAS)
		s.WriteUint(" fetch=no cls=", command.SlabClass)
		s.WriteUint(" size=", uint64(len(key)+size))
		s.WriteString("\n")
		return s.Err() == nil
	})
}

func (d *Dialect) dump(wanted bool, q rangeops.Query, list command.Lister) {
	var err error
	if wanted {
		err = d.session.Dump(q, list)
	}
	d.outcome(err, replyEnd)
}

// expirySeconds is the Unix time by which the item has expired, or 0.
func expirySeconds(it *store.Item) uint64 { return uint64((it.Expiry + store.Second - 1).Unix()) }
