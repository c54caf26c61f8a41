// Package damage is the error about a file that is missing, or does not hold what was written
// to it. Every layer reports such a file this way, so that the message names both the file and
// the way back.
package damage

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
)

// ErrDamaged matches every Error.
var ErrDamaged = errors.New("damaged or missing file")

// Error is about one file.
type Error struct {
	Path   string
	Reason string

	// Missing is set if the file is not there, or lacks what another file shows that it had.
	Missing bool
}

// In returns an Error about a file's content.
func In(path, reason string) *Error { return &Error{Path: path, Reason: reason} }

// At is In for a known place in the file.
func At(path string, offset int64, reason string) *Error {
	return In(path, fmt.Sprintf("at byte %d, %s", offset, reason))
}

// Missing returns an Error about a file that should exist.
func Missing(path string) *Error { return &Error{Path: path, Missing: true} }

// Describe is the message without its advice.
func (e *Error) Describe() string {
	if e.Reason == "" {
		return "missing file " + e.Path
	}
	return "damaged file " + e.Path + ": " + e.Reason
}

func (e *Error) Error() string { return e.Describe() + " (see cairn repair --help)" }

// Is also matches Pebble's sentinel, which has Pebble keep its compactions away from the file.
func (e *Error) Is(target error) bool { return target == ErrDamaged || target == pebble.ErrCorruption }

// As returns the first Error in err, or nil.
func As(err error) *Error {
	e, _ := errors.AsType[*Error](err)
	return e
}

// All returns every Error in err.
func All(err error) (all []*Error) {
	switch e := err.(type) { //nolint:errorlint // it walks the tree itself
	case *Error:
		return []*Error{e}
	case interface{ Unwrap() error }:
		return All(e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, part := range e.Unwrap() {
			all = append(all, All(part)...)
		}
	}
	return all
}

// OfRead makes an Error of a read that the disk could not carry out, as at a bad sector, or that
// failed a checksum of the file system.
func OfRead(path string, offset int64, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok && (errno == syscall.EIO || errno == syscall.EBADMSG) {
		return At(path, offset, "the disk cannot read it: "+errno.Error())
	}
	return err
}

// OfPebble returns the Error that an error from Pebble is about, or else err itself.
func OfPebble(err error) error {
	if err == nil {
		return nil
	}
	if e := As(err); e != nil {
		return e
	}
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil {
		return In(info.Path, info.Details.Error())
	}
	return err
}
