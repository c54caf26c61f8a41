package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"

	"github.com/cairn-kv/cairn/cmd/internal/lines"
	"github.com/cairn-kv/cairn/store"
)

// A dump is ASCII lines, so that it survives whatever handles text.
// docs/operations.md specifies it.
const (
	dumpPrefix  = "cairn dump "
	dumpVersion = 1
)

// WriteDump writes the items in span. report is told of their bytes.
func WriteDump(ctx context.Context, w io.Writer, view store.View, span store.Span, report func(int64)) (totals Totals, err error) {
	out := bufio.NewWriterSize(w, 256<<10)
	_, writeErr := fmt.Fprintf(out, "%s%d\n", dumpPrefix, dumpVersion)
	var line []byte
	err = view.Scan(span, func(key []byte, it *store.Item) bool {
		line = append(appendField(line[:0], key), ' ')
		line = append(strconv.AppendUint(line, uint64(it.Flags), 10), ' ')
		line = append(strconv.AppendInt(line, int64(it.Expiry), 10), ' ')
		line = appendField(line, it.Value)
		line = fmt.Appendf(line, " %08x\n", crc32.ChecksumIEEE(line))
		_, writeErr = out.Write(line)
		report(totals.add(len(key) + len(it.Value)))
		return writeErr == nil && ctx.Err() == nil
	})
	if err := cmp.Or(err, writeErr, ctx.Err()); err != nil {
		return totals, err
	}
	_, _ = fmt.Fprintf(out, "end %d\n", totals.Items) // Flush reports a failure
	return totals, out.Flush()
}

func needsEscape(b byte) bool { return b <= ' ' || b >= 0x7f || b == '%' }

// appendField writes "=" and percent-encoded bytes, or ":" and base64 if that is shorter.
func appendField(line, p []byte) []byte {
	escapes := 0
	for _, b := range p {
		if needsEscape(b) {
			escapes++
		}
	}
	if len(p)+2*escapes > base64.StdEncoding.EncodedLen(len(p)) {
		return base64.StdEncoding.AppendEncode(append(line, ':'), p)
	}
	line = append(line, '=')
	for i, b := range p {
		if needsEscape(b) {
			line = hex.AppendEncode(append(line, '%'), p[i:i+1])
		} else {
			line = append(line, b)
		}
	}
	return line
}

func decodeField(dst, field []byte) ([]byte, error) {
	if len(field) > 0 && field[0] == ':' {
		return base64.StdEncoding.AppendDecode(dst, field[1:])
	}
	if len(field) == 0 || field[0] != '=' {
		return nil, lines.ErrBadField
	}
	return lines.Unescape(dst, field[1:], '%')
}

// readDump reads the lines after the first.
func readDump(in *lines.Reader, first []byte, emit func(*store.Change) error) error {
	if version, err := strconv.Atoi(string(first[len(dumpPrefix):])); err != nil || version != dumpVersion {
		return fmt.Errorf("this release reads dump format %d, and the first line is %.40q", dumpVersion, first)
	}
	isEnd := func(line []byte) bool { return bytes.HasPrefix(line, []byte("end ")) }
	end, count, err := in.Records(isEnd, parseRecord, emit)
	if err != nil {
		return err
	}
	if stated := end[len("end "):]; string(stated) != strconv.Itoa(count) {
		return fmt.Errorf("line %d: the dump should have %.20q records, and has %d", in.Number, stated, count)
	}
	return in.ExpectEnd()
}

func parseRecord(line []byte, c *store.Change) error {
	var fields [5][]byte
	rest := line
	for i := range fields {
		fields[i], rest, _ = bytes.Cut(rest, []byte(" "))
	}
	sum, err := strconv.ParseUint(string(fields[4]), 16, 32)
	if err != nil || len(rest) > 0 || len(fields[4]) != 8 || uint32(sum) != crc32.ChecksumIEEE(line[:len(line)-9]) {
		return errors.New("is damaged or cut short: its checksum does not match")
	}
	flags, flagsErr := strconv.ParseUint(string(fields[1]), 10, 32)
	expiry, expiryErr := strconv.ParseUint(string(fields[2]), 10, 63)
	var keyErr, valueErr error
	c.Key, keyErr = decodeField(c.Key[:0], fields[0])
	c.Value, valueErr = decodeField(c.Value[:0], fields[3])
	c.Flags, c.Expiry = uint32(flags), store.Time(expiry)
	if cmp.Or(flagsErr, expiryErr, keyErr, valueErr) != nil || !store.ValidKey(c.Key) {
		return lines.ErrBadField
	}
	return nil
}
