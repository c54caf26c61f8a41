package line

import (
	"bytes"

	"github.com/cairn-kv/cairn/protocol/internal/command"
)

// LookAhead is called before key is read. It hints at that key, at the rest of
// its line, and at the keys of the gets that follow in the input.
func LookAhead(s *command.Session, key, rest []byte) {
	if s.Lookahead.Due() {
		addKeys(&s.Lookahead, key, rest, s.Stream.Buffered())
		s.Lookahead.Send()
	}
}

func addKeys(l *command.Lookahead, key, rest, input []byte) {
	for {
		for ; len(key) > 0; key, rest = Cut(rest) {
			if !l.Add(key) {
				return
			}
		}
		end := bytes.IndexByte(input, '\n')
		if end < 1 {
			return
		}
		var name []byte
		name, rest = Cut(input[:end-1])
		key, rest = Cut(rest)
		input = input[end+1:]
		switch string(name) {
		case "get", "gets":
		case "mg":
			rest = nil
		default:
			return
		}
	}
}
