package text

import (
	"slices"
	"strconv"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// administer serves the commands that concern the server rather than a key.
func (d *Dialect) administer(request, name []byte, args [][]byte) error {
	switch string(name) {
	case "flush_all":
		d.flush(args)
	case "stats":
		d.stats(args)
	case "version":
		d.reply("VERSION " + command.ProtocolVersion + "\r\n")
	case "verbosity":
		d.verbosity(args)
	case "cache_memlimit":
		d.memoryLimit(args)
	case "slabs":
		d.slabs(args)
	case "lru_crawler":
		d.crawler(args)
	case "db_compact":
		d.outcome(d.session.Maintain(d.session.Compact), replyOK)
	case "db_checkpoint", "db_archive":
		d.outcome(d.session.Maintain(d.session.Checkpoint), replyOK)
	case "rep_set_priority", "rep_set_ack_policy":
		d.tuneReplication(string(name), args)
	case "quit":
		return command.ErrQuit
	default:
		if line.IsHTTP(request) {
			return stream.ErrOutOfStep
		}
		d.reply(line.Unknown)
	}
	return nil
}

// tuneReplication serves memcachedb's two commands. Neither setting can be changed,
// so each succeeds only if it asks for what is already so.
func (d *Dialect) tuneReplication(name string, args [][]byte) {
	settings, replicated := d.session.Stats(string(store.StatsGroupSettings))
	if !replicated || len(args) != 1 {
		d.reply(line.Unknown)
		return
	}
	has := func(name, value string) bool {
		return slices.Contains(settings, command.Stat{Name: name, Value: value})
	}
	switch n, ok := line.Uint32(args[0]); {
	case !ok:
		d.reply(line.BadFormat)
	case name == "rep_set_ack_policy" && !has("rep_ack_policy", strconv.Itoa(int(n))):
		d.reply("SERVER_ERROR a write always waits for a majority of the voters, which is policy 6\r\n")
	case name == "rep_set_priority" && n == 0 && !has("rep_priority", "0"):
		d.reply("SERVER_ERROR this site has a vote, so it can be elected; one that joins with -S cannot\r\n")
	case name == "rep_set_priority" && !has("rep_priority", strconv.Itoa(int(n))):
		d.reply("SERVER_ERROR elections have no priorities; use cairn cluster transfer, or promote\r\n")
	default:
		d.reply(replyOK)
	}
}

// flush serves "flush_all [delay] [noreply]".
func (d *Dialect) flush(args [][]byte) {
	if d.session.Memcachedb && (len(args) == 0 || string(args[len(args)-1]) != "noreply") {
		d.reply(line.Unknown)
		return
	}
	args, ok := d.accept(args, 0, 1)
	if !ok {
		return
	}
	at := store.Never
	if len(args) > 0 {
		at, ok = d.acceptExpiry(args[0])
	}
	if ok {
		d.outcome(d.session.Flush(at), replyOK)
	}
}

// verbosity serves "verbosity <level> [noreply]".
func (d *Dialect) verbosity(args [][]byte) {
	if len(args) == 1 && string(args[0]) == "noreply" {
		return
	}
	if _, ok := d.accept(args, 1, 1); !ok {
		return
	}
	level, ok := line.Uint32(args[0])
	if !ok {
		d.reply(line.BadFormat)
		return
	}
	d.outcome(d.session.SetVerbosity(level), replyOK)
}

// memoryLimit serves "cache_memlimit <megabytes> [noreply]", with memcached's bounds.
func (d *Dialect) memoryLimit(args [][]byte) {
	const least, most = 8, 1_000_000_000
	if _, ok := d.accept(args, 1, 1); !ok {
		return
	}
	switch megabytes, ok := line.Uint32(args[0]); {
	case !ok:
		d.reply(line.Unknown)
	case megabytes < least:
		d.reply("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m\r\n")
	case megabytes > most:
		d.reply("MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes\r\n")
	default:
		d.session.NoteMemoryLimit(megabytes)
		d.reply(replyOK)
	}
}

// slabs serves "slabs reassign <from> <to>" and "slabs automove <0|1|2>". With
// one class there is never anything to move.
func (d *Dialect) slabs(args [][]byte) {
	switch {
	case len(args) == 3 && string(args[0]) == "reassign":
		from, fromOK := line.Int(args[1])
		to, toOK := line.Int(args[2])
		switch {
		case !fromOK || !toOK:
			d.reply(line.BadFormat)
		case from == to:
			d.reply("SAME src and dst class are identical\r\n")
		default:
			d.reply("BADCLASS invalid src or dst class id\r\n")
		}
	case len(args) >= 2 && string(args[0]) == "automove":
		if _, ok := d.accept(args, 2, 2); !ok {
			return
		}
		switch mode, ok := line.Uint32(args[1]); {
		case !ok:
			d.reply(line.BadFormat)
		case mode > 2:
			d.reply(line.Unknown)
		default:
			d.reply(replyOK)
		}
	default:
		d.reply(line.Unknown)
	}
}
