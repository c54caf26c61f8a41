// Package bucket keeps named objects in a directory, or in an S3-compatible store.
//
// An object is written once, and appears whole or not at all. Names have slashes, and
// are listed one level at a time.
package bucket

import (
	"context"
	"io"
	"strings"
	"time"
)

// leftoverAge is how long an unfinished write may still be somebody's work in progress.
const leftoverAge = time.Hour

// Bucket is a place for objects. Its methods may be called concurrently.
type Bucket interface {
	// Put stores what write writes. The object is durable once Put has returned nil.
	Put(ctx context.Context, name string, write func(io.Writer) error) error

	// Get reads an object. If there is none, the error is fs.ErrNotExist.
	Get(ctx context.Context, name string) (io.ReadCloser, error)

	// List returns what is directly in a folder, in order of name. The top one is "".
	List(ctx context.Context, folder string) ([]Entry, error)

	// RemoveFolder removes every object beneath a folder.
	RemoveFolder(ctx context.Context, folder string) error

	// Tidy removes what interrupted writes have left.
	Tidy(ctx context.Context) error

	// Locate returns an object's address, for a person.
	Locate(name string) string
}

// Entry is an object or a folder.
type Entry struct {
	Name   string // within its folder
	Size   int64
	Folder bool
}

// IsS3 reports whether an address is that of an S3-compatible store.
func IsS3(address string) bool { return strings.HasPrefix(strings.ToLower(address), s3Scheme) }

// Open returns the Bucket at a directory's path, or at s3://bucket/prefix. It does not reach it yet.
func Open(address string, o S3Options) (Bucket, error) {
	if IsS3(address) {
		return openS3(address[len(s3Scheme):], o)
	}
	return openDir(address)
}
