package transfer

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/cairn-kv/cairn/store"
)

// readBerkeleyDump reads the output of db_dump for a memcachedb database: a
// header, then a line for each key and one for its record, then DATA=END.
func readBerkeleyDump(lines *lineReader, first []byte, emit func(*store.Change) error) error {
	printable, err := readBerkeleyHeader(lines, first)
	if err != nil {
		return err
	}
	decode := func(dst, line []byte) ([]byte, error) {
		text, ok := bytes.CutPrefix(line, []byte(" "))
		switch {
		case !ok:
			return nil, errBadField
		case printable:
			return unescape(dst, text, '\\')
		}
		if dst, err := hex.AppendDecode(dst, text); err == nil {
			return dst, nil
		}
		return nil, errBadField
	}
	c := store.Change{Op: store.OpSet}
	var stored []byte
	for record := 1; ; record++ {
		line, err := lines.next()
		if err == nil && string(line) == "DATA=END" {
			return lines.expectEnd()
		}
		if err == nil {
			c.Key, err = decode(c.Key[:0], line)
		}
		if err == nil {
			line, err = lines.next()
		}
		if err == nil {
			if stored, err = decode(stored[:0], line); err == nil {
				err = parseMemcachedbRecord(stored, &c)
			}
			if err != nil {
				err = fmt.Errorf("with the key %.80q %w", c.Key, err)
			}
		}
		if err != nil {
			return lines.blame(record, err)
		}
		if err := emit(&c); err != nil {
			return fmt.Errorf("record %d: %w", record, err)
		}
	}
}

func readBerkeleyHeader(lines *lineReader, line []byte) (printable bool, err error) {
	header := map[string]string{}
	for ; string(line) != "HEADER=END"; line, err = lines.next() {
		name, value, ok := bytes.Cut(line, []byte("="))
		if err != nil || !ok || len(header) > 100 {
			return false, fmt.Errorf("line %d: db_dump's header is damaged or truncated", lines.number)
		}
		header[string(name)] = string(value)
	}
	switch format, kind := header["format"], header["type"]; {
	case format != "bytevalue" && format != "print":
		return false, fmt.Errorf("db_dump's format is %.40q, and must be bytevalue or print", format)
	case kind != "btree" && kind != "hash":
		return false, fmt.Errorf("the database's type is %.40q, and memcachedb's is btree or hash", kind)
	}
	return header["format"] == "print", nil
}

var errDamaged = errors.New("is damaged, cut short, or not memcachedb's")

// parseMemcachedbRecord fills in the flags and the value of c, which has the key:
//
//	4 bytes  the value's length plus 2, in the byte order of the machine that wrote it
//	1        the suffix's length
//	1        the key's length
//	2        padding
//	         the key and a NUL, the suffix " <flags> <length>\r\n", the value and "\r\n"
func parseMemcachedbRecord(record []byte, c *store.Change) error {
	const headerSize = 8
	if !store.ValidKey(c.Key) || len(record) < headerSize || int(record[5]) != len(c.Key) {
		return errDamaged
	}
	suffixAt := headerSize + len(c.Key) + 1
	valueAt := suffixAt + int(record[4])
	if len(record) < valueAt+2 || !bytes.Equal(record[headerSize:suffixAt-1], c.Key) || !bytes.HasSuffix(record, []byte("\r\n")) {
		return errDamaged
	}
	c.Value = record[valueAt : len(record)-2]
	if size := uint32(len(c.Value) + 2); binary.LittleEndian.Uint32(record) != size && binary.BigEndian.Uint32(record) != size {
		return errDamaged
	}
	flagsWord, sizeWord, _ := bytes.Cut(bytes.TrimSpace(record[suffixAt:valueAt]), []byte(" "))
	size, err := strconv.Atoi(string(sizeWord))
	var ok bool
	if c.Flags, ok = parseFlags(flagsWord); !ok || err != nil || size != len(c.Value) {
		return errDamaged
	}
	return nil
}

// parseFlags takes the signed form too, in which memcachedb prints them.
func parseFlags(word []byte) (flags uint32, ok bool) {
	n, err := strconv.ParseInt(string(word), 10, 64)
	return uint32(n), err == nil && n >= math.MinInt32 && n <= math.MaxUint32
}
