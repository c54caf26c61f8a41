package consensus

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// The log's folder, disk.RaftDir, holds the segments of a wal.Log, and stateFile.
//
// A record says that from some index on, the log has these entries and no others. So one
// with no entries truncates the log. Numbers are big-endian.
//
//	8  the index
//
// Then, for each entry:
//
//	8  term
//	1  type
//	4  size of the data
//	   data
//
// stateFile is a logState as one line of JSON, and then a line with the CRC-32C of that
// in hexadecimal. It is replaced whole. It lies outside the segments because a start
// must know which of those to expect before it reads any.
const (
	recordHeader = 8
	entryHeader  = 13

	stateFile = "STATE"
)

// logState is all that the log keeps besides entries.
type logState struct {
	// FirstSegment is the oldest that is needed. Any before it are left from a crash.
	FirstSegment uint64

	// Dropped is the last entry that has been trimmed. A segment may still hold it.
	Dropped uint64

	Snapshot *raft.SnapshotMeta `json:",omitempty"` // the latest
	Stable   map[string][]byte  `json:",omitempty"` // Raft's term and vote
}

// encodeRecord needs entries that are numbered from first on.
func encodeRecord(first uint64, entries []*raft.Log) ([]byte, error) {
	size := recordHeader
	for _, entry := range entries {
		size += entryHeader + len(entry.Data)
	}
	body := binary.BigEndian.AppendUint64(make([]byte, 0, size), first)
	for i, entry := range entries {
		if want := first + uint64(i); entry.Index != want {
			return nil, fmt.Errorf("entry %d came in place of %d", entry.Index, want)
		}
		body = append(binary.BigEndian.AppendUint64(body, entry.Term), byte(entry.Type))
		body = append(binary.BigEndian.AppendUint32(body, uint32(len(entry.Data))), entry.Data...)
	}
	return body, nil
}

// decodeRecord returns entries that point into body. It reports whether that holds nothing else.
func decodeRecord(body []byte) (first uint64, entries []*raft.Log, ok bool) {
	if len(body) < recordHeader {
		return 0, nil, false
	}
	first, body = binary.BigEndian.Uint64(body), body[recordHeader:]
	for len(body) >= entryHeader {
		end := entryHeader + int64(binary.BigEndian.Uint32(body[9:]))
		if end > int64(len(body)) {
			break
		}
		entries = append(entries, &raft.Log{
			Index: first + uint64(len(entries)), Term: binary.BigEndian.Uint64(body), Type: raft.LogType(body[8]), Data: body[entryHeader:end:end],
		})
		body = body[end:]
	}
	return first, entries, len(body) == 0
}

func withChecksum(line []byte) []byte {
	return fmt.Appendf(nil, "%s\n%08x\n", line, wal.Checksum(line))
}

func readState(fs vfs.FS, path string) (*logState, error) {
	text, err := disk.ReadFile(fs, path, math.MaxInt64)
	if errors.Is(err, os.ErrNotExist) {
		return nil, damage.Missing(path)
	} else if err != nil {
		return nil, err
	}
	s := new(logState)
	line, _, _ := bytes.Cut(text, []byte("\n"))
	if !bytes.Equal(text, withChecksum(line)) || json.Unmarshal(line, s) != nil {
		return nil, damage.In(path, "its checksum does not match")
	}
	return s, nil
}
