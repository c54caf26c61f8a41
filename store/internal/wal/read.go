package wal

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

const (
	readAhead = 256 << 10

	// seekAhead is the read-ahead of Seek, which seldom goes far.
	seekAhead = 4 << 10

	followAhead = 64 << 10
)

// cursor reads the records of one segment in order.
type cursor struct {
	file *reader
	size int64
	at   Position

	segmentHeader
	sound bool // whether that has the right checksum

	input *bufio.Reader
	body  []byte
}

// errBadRecord means that no whole record lies at a cursor.
var errBadRecord = errors.New("a record fails its checksum or is cut short")

// errSealed means that a cursor is at the seal.
var errSealed = errors.New("the segment is sealed")

// within runs read with a cursor at a Position.
func (l *Log) within(at Position, read func(*cursor) error) error {
	return l.buffered(at, readAhead, read)
}

func (l *Log) buffered(at Position, ahead int64, read func(*cursor) error) error {
	return l.unchecked(at, ahead, func(c *cursor) error {
		if err := c.checkHeader(); err != nil {
			return err
		}
		return read(c)
	})
}

// unchecked is buffered, whatever the segment's header holds.
func (l *Log) unchecked(at Position, ahead int64, read func(*cursor) error) error {
	file, err := l.acquire(at.Segment)
	if err != nil {
		return err
	}
	defer l.release(file)
	info, err := file.Stat()
	if err != nil {
		return err
	}
	c := &cursor{file: file, size: info.Size(), input: bufio.NewReaderSize(nil, int(min(ahead, info.Size())))}
	if c.size < at.Offset || at.Offset < segmentHeaderSize {
		return damage.At(file.path, c.size, "it ends too soon")
	}
	header := make([]byte, segmentHeaderSize)
	if n, err := file.ReadAt(header, 0); n < len(header) {
		return err
	}
	c.segmentHeader, c.sound = decodeSegmentHeader(header)
	c.seek(at)
	return read(c)
}

func (c *cursor) checkHeader() error {
	if !c.sound || c.number != uint32(c.at.Segment) {
		return damage.At(c.file.path, 0, "its header is not that of this segment")
	}
	return nil
}

func (c *cursor) seek(at Position) {
	c.at = at
	c.input.Reset(io.NewSectionReader(c.file, at.Offset, c.size-at.Offset))
}

func (c *cursor) damage(reason string) error { return damage.At(c.file.path, c.at.Offset, reason) }

// next returns a record whose body is valid until the next call.
func (c *cursor) next() (Record, error) {
	if c.size-c.at.Offset < recordHeaderSize {
		return Record{}, errBadRecord
	}
	var header [recordHeaderSize]byte
	if _, err := io.ReadFull(c.input, header[:]); err != nil {
		return Record{}, err
	}
	h, ok := decodeRecordHeader(header[:], c.salt, c.at.Offset)
	end := Position{c.at.Segment, c.at.Offset + recordHeaderSize + int64(h.size), h.number + 1}
	switch {
	case !ok, end.Offset > c.size:
		return Record{}, errBadRecord
	case c.at.Number != 0 && h.number != c.at.Number:
		return Record{}, c.damage("a record is out of sequence")
	case h.size == 0:
		c.at.Number = h.number
		return Record{}, errSealed
	}
	c.body = slices.Grow(c.body[:0], int(h.size))[:h.size]
	if _, err := io.ReadFull(c.input, c.body); err != nil {
		return Record{}, err
	}
	if Checksum(c.body) != h.sum {
		return Record{}, errBadRecord
	}
	c.at = end
	return Record{Body: c.body, Time: h.time, End: end}, nil
}

// each visits the records until one is bad, or it reaches the seal.
func (c *cursor) each(visit func(Record) error) (sealed bool, err error) {
	for {
		r, err := c.next()
		if errors.Is(err, errSealed) || errors.Is(err, errBadRecord) {
			return errors.Is(err, errSealed), nil
		}
		if err == nil {
			err = visit(r)
		}
		if err != nil {
			return false, err
		}
	}
}

// search returns the offset of the first record at or after the cursor that has a sound header
// and satisfies wanted, or 0. It does not rely on the sizes of those before it.
func (c *cursor) search(wanted func(recordHeader) bool) (int64, error) {
	marker, buffer := le.AppendUint32(nil, uint32(c.salt)), make([]byte, min(readAhead, c.size)+recordHeaderSize)
	for at := c.at.Offset; at < c.size; at += readAhead {
		n, err := c.file.ReadAt(buffer, at)
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		for i := 0; ; i++ {
			skip := bytes.Index(buffer[i:n], marker)
			i += skip
			if skip < 0 || i+recordHeaderSize > n {
				break
			}
			if h, ok := decodeRecordHeader(buffer[i:], c.salt, at+int64(i)); ok && wanted(h) {
				return at + int64(i), nil
			}
		}
	}
	return 0, nil
}

// Scan visits every record of a sealed segment. A body is valid only during its visit.
func (l *Log) Scan(segment uint64, visit func(Record) error) error {
	err := l.within(Start(segment), func(c *cursor) error {
		sealed, err := c.each(visit)
		if err == nil && !sealed {
			return c.damage(errBadRecord.Error())
		}
		return err
	})
	l.mu.Lock()
	if s := l.segments[segment]; s != nil && err == nil {
		s.damaged = false
	}
	l.mu.Unlock()
	return l.noteDamage(segment, err)
}

// Seek returns the first record from a Position on that is wanted, which the caller knows
// to be in that segment. The caller may keep its body.
func (l *Log) Seek(from Position, wanted func(Record) bool) (r Record, err error) {
	err = l.buffered(from, seekAhead, func(c *cursor) (err error) {
		for {
			r, err = c.next()
			if errors.Is(err, errBadRecord) || errors.Is(err, errSealed) {
				return c.damage(errBadRecord.Error())
			} else if err != nil || wanted(r) {
				return err
			}
		}
	})
	return r, err
}

// Replay visits every record from a Position to the end of the log, which it returns.
// A body is valid only during its visit. It changes nothing.
func (l *Log) Replay(from Position, visit func(Record) error) (end Position, err error) {
	for sealed := true; sealed && err == nil; from.Segment, from.Offset = from.Segment+1, segmentHeaderSize {
		err = l.within(from, func(c *cursor) (err error) {
			sealed, err = c.each(visit)
			if err == nil && !sealed {
				err = l.checkEnd(c)
			}
			from, end = c.at, c.at
			return err
		})
	}
	return end, err
}

// Follow visits the records from one Position up to another, until visit returns false, and returns the
// Position after the last. visit may keep the body of the record at which it stops. Follow may run
// beside any other call. A segment that is removed meanwhile gives an
// error about damage, which is not noted as that.
func (l *Log) Follow(from, end Position, visit func(Record) bool) (_ Position, err error) {
	for more := true; more && err == nil && (from.Segment < end.Segment || from.Offset < end.Offset); {
		err = l.buffered(from, followAhead, func(c *cursor) error {
			for more && (c.at.Segment < end.Segment || c.at.Offset < end.Offset) {
				r, err := c.next()
				switch {
				case errors.Is(err, errSealed):
					from = Position{from.Segment + 1, segmentHeaderSize, c.at.Number}
					return nil
				case errors.Is(err, errBadRecord), errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
					return c.damage(errBadRecord.Error())
				case err != nil:
					return err
				default:
					from, more = r.End, visit(r)
				}
			}
			return nil
		})
	}
	return from, err
}

// checkEnd fails if what lies beyond a cursor shows that the log went on durably.
func (l *Log) checkEnd(c *cursor) error {
	if c.size < int64(c.length) {
		return damage.At(c.file.path, c.size, "it ends too soon")
	}
	witness, err := c.search(func(h recordHeader) bool { return int64(h.synced) > c.at.Offset })
	for _, s := range l.Segments() {
		if s.Number <= c.at.Segment || witness != 0 || err != nil {
			continue
		}
		if s.Number > c.at.Segment+1 {
			witness = segmentHeaderSize
			break
		}
		// The next segment may be half made, but must not have been used.
		err = l.within(Start(s.Number), func(next *cursor) (err error) {
			witness, err = next.search(func(recordHeader) bool { return true })
			return err
		})
		if damage.As(err) != nil {
			err = nil
		}
	}
	if witness != 0 {
		return c.damage("a record that had been synced fails its checksum")
	}
	return err
}
