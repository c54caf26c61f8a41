package text

import (
	"bytes"
	"cmp"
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
	request := group
	if group == "detail" {
		request += " " + string(bytes.Join(args[1:], nil))
	}
	if err := d.session.MayAsk(request); err != nil {
		d.reply(line.Failure(err))
		return
	}
	switch group {
	case "cachedump":
		d.cachedump(args[1:])
		return
	case "detail":
		dump, ok := d.session.Detail(request[len("detail "):])
		if !ok {
			dump = "CLIENT_ERROR usage: stats detail on|off|dump\r\n"
		}
		d.reply(cmp.Or(dump, replyOK))
		return
	}
	stats, ok := d.session.Stats(group)
	for _, stat := range stats {
		d.reply("STAT " + stat.Name + " " + stat.Value + "\r\n")
	}
	switch {
	case !ok:
		d.reply(line.Unknown)
	case group == "reset":
		d.reply("RESET\r\n")
	default:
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
	d.dump(class == command.SlabClass, rangeops.Query{Limit: limit, Filter: line.Listable}, func(key []byte, it *store.Item, size int) {
		s := d.stream
		s.WriteString("ITEM ")
		s.Write(key)
		s.WriteUint(" [", uint64(size))
		s.WriteUint(" b; ", expirySeconds(it))
		s.WriteString(" s]\r\n")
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
	d.dump(wanted, rangeops.Query{}, func(key []byte, it *store.Item, size int) {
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
	})
}

func (d *Dialect) dump(wanted bool, q rangeops.Query, list func(key []byte, it *store.Item, size int)) {
	var err error
	if wanted {
		err = d.session.Dump(q, list)
	}
	d.outcome(err, replyEnd)
}

// expirySeconds is the Unix time by which the item has expired, or 0.
func expirySeconds(it *store.Item) uint64 { return uint64((it.Expiry + store.Second - 1).Unix()) }
