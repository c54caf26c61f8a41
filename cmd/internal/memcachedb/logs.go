package memcachedb

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
)

// A Berkeley DB log is a series of records. Each begins with three 4-byte numbers: the
// offset of the record before, its own length, and a checksum. The first record describes
// the log. In the others, a type, a transaction and an 8-byte position come next, and then
// the type's own fields.
const (
	logMagic   = 0x040988
	lengthAt   = 4
	checksumAt = 8
	typeAt     = 12
	fieldsAt   = 28
)

// The types of record that matter here.
const (
	recordRegister     = 2 // a database is opened or closed
	recordCommit       = 10
	recordCheckpoint   = 11
	recordChild        = 12
	recordRecycle      = 14
	recordFileRemove   = 141
	recordCreate       = 143
	recordRemove       = 144
	recordWrite        = 145
	recordRename       = 146
	recordRenameNoUndo = 150
)

// logFile is the content of a log, which is 10 MB or one record.
type logFile struct {
	content []byte
	order   binary.ByteOrder
}

func readLog(path string) (l logFile, err error) {
	l.content, err = os.ReadFile(path)
	l.order = binary.LittleEndian
	if len(l.content) >= typeAt+4 && binary.BigEndian.Uint32(l.content[typeAt:]) == logMagic {
		l.order = binary.BigEndian
	}
	return l, err
}

// records yields each record with its offset, for as long as their lengths are possible.
func (l logFile) records() iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for at := 0; at+fieldsAt <= len(l.content); {
			length := int64(l.order.Uint32(l.content[at+lengthAt:]))
			if length < fieldsAt || length > int64(len(l.content)-at) || !yield(at, l.content[at:at+int(length)]) {
				return
			}
			at += int(length)
		}
	}
}

// end is the offset after the last record.
func (l logFile) end() (end int) {
	for at, record := range l.records() {
		end = at + len(record)
	}
	return end
}

// writesFrom reports whether a record at or after an offset changes a database. A start,
// a checkpoint and a stop add only records that do not.
func (l logFile) writesFrom(offset int) bool {
	harmless := []uint32{logMagic, recordRegister, recordCommit, recordCheckpoint, recordChild, recordRecycle}
	for at, record := range l.records() {
		if at >= offset && !slices.Contains(harmless, l.order.Uint32(record[typeAt:])) {
			return true
		}
	}
	return false
}

// paths returns the parts of a record that name files and directories.
func (l logFile) paths(record []byte) (paths [][]byte) {
	fields := record[fieldsAt:]
	var skip, count int // the paths are the first count fields, but for the first skip
	switch l.order.Uint32(record[typeAt:]) {
	case recordRegister:
		fields = fields[min(4, len(fields)):] // after its opcode
		count = 1
	case recordFileRemove:
		skip, count = 2, 3
	case recordRemove:
		count = 1
	case recordCreate, recordWrite:
		count = 2
	case recordRename, recordRenameNoUndo:
		count = 3
	}
	// Each of these fields is a 4-byte length and that many bytes. A path ends with a NUL.
	for i := 0; i < count && len(fields) >= 4; i++ {
		length := int64(l.order.Uint32(fields))
		if length > int64(len(fields)-4) {
			break
		}
		field := fields[4 : 4+length]
		if path, ok := bytes.CutSuffix(field, []byte{0}); ok && i >= skip && len(path) > 0 && bytes.IndexByte(path, 0) < 0 {
			paths = append(paths, path)
		}
		fields = fields[4+length:]
	}
	return paths
}

// confine respells the paths in the log so that none leads out of the directory in which it
// is replayed, since recovery writes to whatever they name. A path keeps its length, because
// records refer to each other by offset. It returns the paths of the databases.
func (l logFile) confine() (databases []string) {
	for _, record := range l.records() {
		paths := l.paths(record)
		if len(paths) == 0 {
			continue
		}
		before := logChecksum(record[typeAt:])
		for _, path := range paths {
			if path[0] == '/' {
				path[0] = '_'
			}
			for element := range bytes.SplitSeq(path, []byte("/")) {
				if string(element) == ".." {
					copy(element, "__")
				}
			}
		}
		// The stored checksum has the header mixed in by XOR, so a wrong one stays wrong.
		l.order.PutUint32(record[checksumAt:], l.order.Uint32(record[checksumAt:])^before^logChecksum(record[typeAt:]))
		if l.order.Uint32(record[typeAt:]) == recordRegister {
			databases = append(databases, string(paths[0]))
		}
	}
	return databases
}

func logChecksum(p []byte) (sum uint32) {
	for _, b := range p {
		sum = 33*sum + uint32(b)
	}
	return sum
}

// copyLogs writes confined copies of the logs, and returns the path by which they know the
// database. Recovery passes over a file of another name.
func (h Home) copyLogs(ctx context.Context, scratch string, report func(int64)) (name string, err error) {
	base := filepath.Base(h.Database)
	if len(h.Logs) == 0 {
		return base, nil
	}
	for i, path := range h.Logs {
		l, err := readLog(path)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return "", err
		}
		// Recovery may begin in an earlier log beyond the damage, where paths are not confined.
		if end := l.end(); i < len(h.Logs)-1 && len(bytes.TrimRight(l.content, "\x00")) > end {
			return "", errLogDamaged(path, end)
		}
		for _, database := range l.confine() {
			if filepath.Base(database) == base || database == "_"+base {
				name = database
			}
		}
		if err := os.WriteFile(filepath.Join(scratch, filepath.Base(path)), l.content, 0o600); err != nil {
			return "", err
		}
		report(int64(len(l.content)))
	}
	if name == "" {
		return "", fmt.Errorf("the logs in %q never name %q: if it has been renamed, give it its old name", filepath.Dir(h.Logs[0]), base)
	}
	return name, nil
}

func errLogDamaged(path string, at int) error {
	return fmt.Errorf("damaged file %s: recovery stopped at byte %d, and the items after that would be lost", path, at)
}

// checkReplayed fails if recovery gave up before the end of a log. It takes any
// damage for the end, and cuts its copy there without a word. Only the last
// record may be cut, since a kill may have torn it.
func checkReplayed(original, recovered string) error {
	l, err := readLog(original)
	if err != nil {
		return err
	}
	after, err := os.ReadFile(recovered)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	l.confine()
	before := bytes.TrimRight(l.content, "\x00")
	for at := 0; at+checksumAt <= len(before); {
		end := at + int(l.order.Uint32(before[at+lengthAt:]))
		if end >= len(before) && end-at < 1<<30 {
			break
		}
		if end < at+checksumAt || end > min(len(before), len(after)) || !bytes.Equal(before[at:end], after[at:end]) {
			return errLogDamaged(original, at)
		}
		at = end
	}
	return nil
}
