package consensus

import (
	"bytes"
	"slices"

	"github.com/hashicorp/raft"
)

// Raft's decoder takes time in the square of an entry's size beyond this. So a larger
// one travels in pieces, of which all but the first have no index.
const pieceSize = 256 << 10

func cutEntries(entries []*raft.Log) (pieces []*raft.Log) {
	for _, entry := range entries {
		first := *entry
		first.Data = entry.Data[:min(len(entry.Data), pieceSize)]
		pieces = append(pieces, &first)
		for data := range slices.Chunk(entry.Data[len(first.Data):], pieceSize) {
			pieces = append(pieces, &raft.Log{Data: data})
		}
	}
	return pieces
}

func joinEntries(pieces []*raft.Log) (entries []*raft.Log) {
	for len(pieces) > 0 {
		entry, data := pieces[0], [][]byte{pieces[0].Data}
		for pieces = pieces[1:]; len(pieces) > 0 && pieces[0].Index == 0; pieces = pieces[1:] {
			data = append(data, pieces[0].Data)
		}
		if len(data) > 1 {
			entry.Data = bytes.Join(data, nil)
		}
		entries = append(entries, entry)
	}
	return entries
}
