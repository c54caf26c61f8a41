package memcachedb

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-kv/cairn/cmd/internal/lines"
	"github.com/cairn-kv/cairn/store"
)

// Copy is a recovered copy of a database.
type Copy struct{ dump *exec.Cmd }

// Recover makes a private copy of the files in scratch, and replays the logs there. The caller removes scratch.
//
// The database file alone is not enough: after a kill, whatever was written
// since the last checkpoint is only in the logs, and db_dump does not miss it.
func (h Home) Recover(ctx context.Context, scratch string, report func(int64)) (*Copy, error) {
	dump, err := tool(ctx, scratch, "dump")
	if err != nil {
		return nil, err
	}
	name, err := h.copyTo(ctx, scratch, report)
	if err != nil {
		return nil, err
	}
	if len(h.Logs) > 0 {
		if err := runTool(ctx, scratch, "recover", "-h", "."); err != nil {
			return nil, fmt.Errorf("cannot replay the logs: %w", err)
		}
	}
	for _, log := range h.Logs {
		if err := checkReplayed(log, filepath.Join(scratch, filepath.Base(log))); err != nil {
			return nil, err
		}
	}
	// db_dump takes a damaged page for the end of the database.
	if err := runTool(ctx, scratch, "verify", "./"+name); err != nil {
		return nil, fmt.Errorf("damaged file %s: %w", h.Database, err)
	}
	dump.Args = append(dump.Args, "./"+name)
	return &Copy{dump}, nil
}

// Dump gives read the output of db_dump. It can be called once.
func (c *Copy) Dump(read func(io.Reader) error) error {
	var complaint bytes.Buffer
	c.dump.Stderr = &complaint
	out, err := c.dump.StdoutPipe()
	if err != nil {
		return err
	}
	if err := c.dump.Start(); err != nil {
		return err
	}
	err = read(out)
	if err != nil {
		_ = c.dump.Process.Kill() // it may have ended already
	}
	if waitErr := c.dump.Wait(); waitErr != nil && (err == nil || complaint.Len() > 0) {
		err = errors.Join(err, fmt.Errorf("%s failed (%w): %.1000s", c.dump.Path, waitErr, complaint.String()))
	}
	return err
}

// tool prepares a run of one of Berkeley DB's tools in dir.
func tool(ctx context.Context, dir, job string, args ...string) (*exec.Cmd, error) {
	for _, name := range []string{"db5.3_" + job, "db_" + job, "db53_" + job} {
		if path, err := exec.LookPath(name); err == nil {
			cmd := exec.CommandContext(ctx, path, args...)
			cmd.Dir = dir
			// DB_HOME would lead it to the original.
			cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "DB_HOME=") })
			return cmd, nil
		}
	}
	return nil, fmt.Errorf("db_%s is not installed: install the package db5.3-util (Debian, Ubuntu) or libdb-utils (Fedora, RHEL)", job)
}

func runTool(ctx context.Context, dir, job string, args ...string) error {
	cmd, err := tool(ctx, dir, job, args...)
	if err != nil {
		return err
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s failed (%w): %.500s", cmd.Path, err, output)
	}
	return nil
}

// copyTo returns the database's path within scratch.
func (h Home) copyTo(ctx context.Context, scratch string, report func(int64)) (name string, err error) {
	before := h.fingerprint()
	if pid := openElsewhere(h.Database); pid != "" {
		return "", fmt.Errorf("process %s has %q open: stop memcachedb first, or import from it with --from", pid, h.Database)
	}
	if err := os.MkdirAll(scratch, 0o700); err != nil {
		return "", err
	}
	if name, err = h.copyLogs(ctx, scratch, report); err != nil {
		return "", err
	}
	err = copyFile(ctx, h.Database, filepath.Join(scratch, name), report)
	if err == nil && h.fingerprint() != before {
		err = errors.New("the files changed while they were copied: stop memcachedb first, or import from it with --from")
	}
	return name, err
}

func copyFile(ctx context.Context, from, to string, report func(int64)) error {
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }() // it was only read
	copied, err := os.Create(to)
	if err != nil {
		return err
	}
	for err == nil {
		var n int64
		n, err = io.CopyN(copied, source, 8<<20)
		report(n)
		err = cmp.Or(err, ctx.Err())
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, copied.Close())
}

// openElsewhere returns a process that has the file open, or "". It can see only
// the processes of this user, unless it is root, and only on Linux.
func openElsewhere(path string) (pid string) {
	file, err := os.Stat(path)
	if err != nil {
		return ""
	}
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is valid
	for _, descriptor := range descriptors {
		// Reading the link first avoids touching files on a mount that hangs.
		if target, err := os.Readlink(descriptor); err == nil && filepath.Base(target) == filepath.Base(path) {
			if open, err := os.Stat(descriptor); err == nil && os.SameFile(file, open) {
				return filepath.Base(filepath.Dir(filepath.Dir(descriptor)))
			}
		}
	}
	return ""
}

// ReadDump reads the output of db_dump, of which first is the first line. After a header it
// has a line for each key and one for its record, and then DATA=END.
func ReadDump(in *lines.Reader, first []byte, emit func(*store.Change) error) error {
	printable, err := readHeader(in, first)
	if err != nil {
		return err
	}
	var stored []byte
	parse := func(line []byte, c *store.Change) (err error) {
		if c.Key, err = decodeLine(c.Key[:0], line, printable); err != nil {
			return err
		}
		if line, err = in.Next(); err != nil {
			return err
		}
		if stored, err = decodeLine(stored[:0], line, printable); err == nil {
			err = parseRecord(stored, c)
		}
		if err != nil {
			return fmt.Errorf("with the key %.80q %w", c.Key, err)
		}
		return nil
	}
	if _, _, err := in.Records(func(line []byte) bool { return string(line) == "DATA=END" }, parse, emit); err != nil {
		return err
	}
	return in.ExpectEnd()
}

func decodeLine(dst, line []byte, printable bool) ([]byte, error) {
	text, ok := bytes.CutPrefix(line, []byte(" "))
	if ok && printable {
		return lines.Unescape(dst, text, '\\')
	}
	dst, err := hex.AppendDecode(dst, text)
	if !ok || err != nil {
		return nil, lines.ErrBadField
	}
	return dst, nil
}

func readHeader(in *lines.Reader, line []byte) (printable bool, err error) {
	header := map[string]string{}
	for string(line) != "HEADER=END" {
		name, value, ok := bytes.Cut(line, []byte("="))
		if err != nil || !ok || len(header) > 100 {
			return false, fmt.Errorf("line %d: db_dump's header is damaged or truncated", in.Number)
		}
		header[string(name)] = string(value)
		line, err = in.Next()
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

// parseRecord fills in the flags and the value of c, which has the key:
//
//	4 bytes  the value's length plus 2, in the byte order of the machine that wrote it
//	1        the suffix's length
//	1        the key's length
//	2        padding
//	         the key and a NUL, the suffix " <flags> <length>\r\n", the value and "\r\n"
func parseRecord(record []byte, c *store.Change) error {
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
	flagsWord, sizeWord, _ := strings.Cut(string(bytes.TrimSpace(record[suffixAt:valueAt])), " ")
	size, err := strconv.Atoi(sizeWord)
	flags, ok := ParseFlags(flagsWord)
	if !ok || err != nil || size != len(c.Value) {
		return errDamaged
	}
	c.Flags = flags
	return nil
}

// ParseFlags reads an item's flags. It takes the signed form too, in which memcachedb prints them.
func ParseFlags(word string) (flags uint32, ok bool) {
	n, err := strconv.ParseInt(word, 10, 64)
	return uint32(n), err == nil && n >= math.MinInt32 && n <= math.MaxUint32
}
