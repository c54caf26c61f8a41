package memcachedb

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Baseline is the state of a memcachedb's files at an import, by which a later start can
// tell whether memcachedb has written since. Their times alone cannot: a copy changes
// them, and so does a start with no write, while a kill leaves writes only in the logs.
type Baseline struct {
	database, log       string // the latest log, if any
	databaseTime        int64  // Unix nanoseconds
	logTime             int64
	logEnd              int // of its records
	databaseSum, logSum uint32
}

// Baseline reads the files' present state.
func (h Home) Baseline() (b Baseline, err error) {
	b.database = absolute(h.Database)
	if b.databaseTime, err = modified(b.database); err != nil {
		return b, err
	}
	if b.databaseSum, err = checksumFile(b.database); err != nil || len(h.Logs) == 0 {
		return b, err
	}
	b.log = absolute(h.Logs[len(h.Logs)-1])
	if b.logTime, err = modified(b.log); err != nil {
		return b, err
	}
	l, err := readLog(b.log)
	b.logEnd = l.end()
	b.logSum = crc32.ChecksumIEEE(l.content[:b.logEnd])
	return b, err
}

// writtenSince reports whether the items may have changed. A database that is gone has none.
// It reads only the files whose times have changed.
func (b Baseline) writtenSince() (bool, error) {
	databaseTime, err := modified(b.database)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	written, restarted, err := b.readLaterRecords()
	// With no write, a restart still changes the database if it has logs to replay.
	if err == nil && !written && !restarted && databaseTime != b.databaseTime {
		sum, err := checksumFile(b.database)
		return sum != b.databaseSum, err
	}
	return written, err
}

// readLaterRecords reports whether the logs hold a later write, and whether they go on
// from the baseline with other records.
func (b Baseline) readLaterRecords() (written, restarted bool, err error) {
	logs := logsIn(filepath.Dir(cmp.Or(b.log, b.database)))
	continuous := false // the baseline's log is there, with its records
	for _, path := range logs {
		if path < b.log && logs[len(logs)-1] >= b.log {
			continue
		}
		if at, err := modified(path); path == b.log && err == nil && at == b.logTime {
			continuous = true
			continue
		}
		l, err := readLog(path)
		if err != nil {
			return false, false, err
		}
		from := 0
		if path == b.log && len(l.content) >= b.logEnd && crc32.ChecksumIEEE(l.content[:b.logEnd]) == b.logSum {
			from = b.logEnd
			continuous = true
		}
		if l.writesFrom(from) {
			return true, false, nil
		}
		restarted = restarted || continuous && l.end() > from
	}
	return false, restarted, nil
}

func (b Baseline) logDir() string {
	if b.log == "" {
		return ""
	}
	return filepath.Dir(b.log)
}

const baselineFormat = "database %q %d %x log %q %d %x %d"

// encode gives the paths within dir from there, so that dir can be moved or copied.
func (b Baseline) encode(dir string) string {
	short := func(path string) string {
		if rest, err := filepath.Rel(absolute(dir), path); err == nil && filepath.IsLocal(rest) {
			return rest
		}
		return path
	}
	return fmt.Sprintf(baselineFormat, short(b.database), b.databaseTime, b.databaseSum, short(b.log), b.logTime, b.logSum, b.logEnd)
}

// decodeBaseline returns the zero Baseline for any other text.
func decodeBaseline(dir, text string) (b Baseline) {
	_, err := fmt.Sscanf(text, baselineFormat, &b.database, &b.databaseTime, &b.databaseSum, &b.log, &b.logTime, &b.logSum, &b.logEnd)
	if err != nil || b.logEnd < 0 {
		return Baseline{}
	}
	b.database = within(absolute(dir), b.database)
	if b.log != "" {
		b.log = within(absolute(dir), b.log)
	}
	return b
}

func modified(path string) (int64, error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, err
	}
	return info.ModTime().UnixNano(), nil
}

func checksumFile(path string) (uint32, error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	sum := crc32.NewIEEE()
	_, err = io.Copy(sum, f)
	return sum.Sum32(), errors.Join(err, f.Close())
}
