package disk

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// ErrInside is wrapped by the refusal of CheckOutside.
var ErrInside = errors.New("inside the data directory")

// CheckOutside refuses a path, which need not exist, that is in the data directory dir.
func CheckOutside(path, dir string) error {
	data, err := os.Stat(dir)
	if err != nil {
		return err
	}
	// The system resolves the links and the dots, from the nearest place that exists.
	place := Resolve(path)
	info, err := os.Stat(place)
	for err != nil || !info.IsDir() {
		if parent := ParentOf(place); parent != place {
			place = parent
			info, err = os.Stat(place)
		} else {
			return err
		}
	}
	for !os.SameFile(info, data) {
		place += "/.."
		parent, err := os.Stat(place)
		if err != nil || os.SameFile(parent, info) {
			return nil //nolint:nilerr // the data directory can be searched, so that is not it
		}
		info = parent
	}
	return fmt.Errorf("%q is %w, where it would not be safe: choose another place", path, ErrInside)
}

// ParentOf is filepath.Dir without its cleaning, which is wrong for a ".." after a link.
func ParentOf(path string) string {
	dir, _ := filepath.Split(strings.TrimRight(path, "/"))
	if dir == "" && !filepath.IsAbs(path) {
		return "."
	}
	return cmp.Or(dir, "/")
}

// Resolve follows the links at the end of a path, even to something that does not exist yet.
func Resolve(path string) string {
	const maxLinks = 40
	for range maxLinks {
		next, err := os.Readlink(strings.TrimRight(path, "/"))
		if err != nil {
			break
		}
		if !filepath.IsAbs(next) {
			next = ParentOf(path) + "/" + next
		}
		path = next
	}
	return path
}
