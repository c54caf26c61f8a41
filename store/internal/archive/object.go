package archive

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"

	"filippo.io/age"
	"github.com/klauspost/compress/s2"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// Every object but the marker is an S2 stream, inside an age file if there are recipients. The stream has
// objectHeader, the object's name and a line end, the frames, four zero bytes, and the CRC-32C of all that
// came before those four. Numbers are big-endian. A frame is:
//
//	4   size of the body
//	8   time in Unix milliseconds; in a group, that of the leader's time note
//	16  the stamp's number and its run
//	    the body, which is a batch as in the log

const (
	// objectHeader begins an object's content. Its name and a line end follow, so that it cannot
	// pass for another.
	objectHeader = "cairn archive 1 "

	ageHeader = "age-encryption.org/"

	frameHeaderSize = 28
	blockSize       = 256 << 10
)

// frame is one commit, or some of a base's keys.
type frame struct {
	time    int64
	stamp   Stamp
	effects []byte // a Pebble batch
}

func (f frame) appendHeader(p []byte) []byte {
	p = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(p, uint32(len(f.effects))), uint64(f.time))
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(p, f.stamp.Number), f.stamp.Run)
}

func newChecksum() hash.Hash32 { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) }

// encode writes an object, whose frames come from fill.
func encode(to io.Writer, name string, recipients []age.Recipient, fill func(io.Writer) error) (err error) {
	finish := func() error { return nil }
	if len(recipients) > 0 {
		encrypted, err := age.Encrypt(to, recipients...)
		if err != nil {
			return err
		}
		to, finish = encrypted, encrypted.Close
	}
	compressed := s2.NewWriter(to, s2.WriterConcurrency(1), s2.WriterBlockSize(blockSize))
	sum := newChecksum()
	content := io.MultiWriter(compressed, sum)
	if _, err = io.WriteString(content, objectHeader+name+"\n"); err == nil {
		err = fill(content)
	}
	if err == nil {
		_, err = compressed.Write(sum.Sum(make([]byte, 4))) // after the size of no frame
	}
	if err = cmp.Or(err, compressed.Close()); err != nil {
		return err
	}
	return finish()
}

// ErrNoIdentity means that an object is encrypted, and that none of the given keys opens it.
var ErrNoIdentity = errors.New("it is encrypted, and needs the identity (the secret key) of one of its recipients")

// damageError is about an object of an archive.
type damageError struct{ text string }

func (e damageError) Error() string      { return e.text }
func (damageError) Is(target error) bool { return target == damage.ErrDamaged }

func damagedf(format string, args ...any) error { return damageError{fmt.Sprintf(format, args...)} }

// sourceReader keeps the error of the bucket, to tell it from one of the content.
type sourceReader struct {
	io.Reader
	err error
}

func (r *sourceReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != io.EOF {
		r.err = cmp.Or(r.err, err)
	}
	return n, err
}

// decode visits an object's frames, each valid only during its visit. They are known to be whole
// only once it has returned nil.
func decode(from io.Reader, name, location string, identities []age.Identity, visit func(frame) error) error {
	source := &sourceReader{Reader: from}
	var failure error // of visit
	err := decodeFrames(source, name, identities, func(f frame) error {
		failure = visit(f)
		return failure
	})
	switch {
	case errors.Is(failure, errBadEffects):
	case failure != nil, source.err != nil, err == nil:
		return cmp.Or(failure, source.err)
	case errors.Is(err, ErrNoIdentity):
		return fmt.Errorf("%s: %w", location, err)
	}
	return damagedf("%s is damaged: %v", location, err)
}

func decodeFrames(from io.Reader, name string, identities []age.Identity, visit func(frame) error) error {
	raw := bufio.NewReaderSize(from, 64<<10)
	from = raw
	if head, _ := raw.Peek(len(ageHeader)); string(head) == ageHeader { // what follows reports a short one
		var err error
		from, err = age.Decrypt(raw, identities...)
		if len(identities) == 0 || errors.As(err, new(*age.NoIdentityMatchError)) {
			return ErrNoIdentity
		} else if err != nil {
			return err
		}
	}
	plain := s2.NewReader(from, s2.ReaderMaxBlockSize(blockSize))
	sum := newChecksum()
	want := objectHeader + name + "\n"
	header := make([]byte, max(len(want), frameHeaderSize))
	if _, err := io.ReadFull(io.TeeReader(plain, sum), header[:len(want)]); err != nil {
		return err
	}
	if string(header[:len(want)]) != want {
		return errors.New("it holds another object")
	}
	var body bytes.Buffer // which grows only as the bytes really come
	for {
		if _, err := io.ReadFull(plain, header[:8]); err != nil {
			return cutShort(err)
		}
		size := binary.BigEndian.Uint32(header)
		if size == 0 {
			if _, err := plain.ReadByte(); !errors.Is(err, io.EOF) || binary.BigEndian.Uint32(header[4:]) != sum.Sum32() {
				return errors.New("its checksum does not match")
			}
			return nil
		}
		body.Reset()
		_, err := io.ReadFull(plain, header[8:frameHeaderSize])
		if err == nil {
			_, err = io.CopyN(&body, plain, int64(size))
		}
		if err != nil {
			return cutShort(err)
		}
		sum.Write(header[:frameHeaderSize])
		sum.Write(body.Bytes())
		number := func(at int) uint64 { return binary.BigEndian.Uint64(header[at:]) }
		if err := visit(frame{int64(number(4)), Stamp{number(12), number(20)}, body.Bytes()}); err != nil {
			return err
		}
	}
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
