package text

import "github.com/cairn-kv/cairn/protocol/internal/line"

// stats serves "stats [group]".
func (d *Dialect) stats(args [][]byte) {
	var group string
	if len(args) > 0 {
		group = string(args[0])
	}
	if group == "reset" {
		d.session.ResetStats()
		d.reply("RESET\r\n")
		return
	}
	stats, ok := d.session.Stats(group)
	if !ok {
		d.reply(line.Unknown)
		return
	}
	for _, stat := range stats {
		d.reply("STAT " + stat.Name + " " + stat.Value + "\r\n")
	}
	d.reply(replyEnd)
}
